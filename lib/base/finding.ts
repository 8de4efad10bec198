/** Something that stands in the way. An error, a warning and a note of the doctor's each hold one. */
export interface Finding {
  readonly cause: string;
  /** Null if there is nothing to do about it. */
  readonly cure: string | null;
}

/** The text that a user reads. Nothing parses it again. */
export function sentenceOf({ cause, cure }: Finding): string {
  return cure === null ? cause : `${cause}; ${cure}`;
}

/** The same finding, after the words that say what it stood in the way of. */
export function inContext<T extends Finding>(context: string, finding: T): T {
  return { ...finding, cause: `${context}: ${finding.cause}` };
}
