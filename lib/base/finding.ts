/** A problem and its remedy. Errors, warnings and the notes of `qpair doctor` each carry one. */
export interface Finding {
  readonly cause: string;
  /** Null if there is nothing to do about it. */
  readonly cure: string | null;
}

/** The text that a user reads. Nothing parses it again. */
export function sentenceOf({ cause, cure }: Finding): string {
  return cure === null ? cause : `${cause}; ${cure}`;
}

/** Returns a copy of the finding whose cause is prefixed with `context`, such as "cannot open data.bin". */
export function inContext<T extends Finding>(context: string, finding: T): T {
  return { ...finding, cause: `${context}: ${finding.cause}` };
}
