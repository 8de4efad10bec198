/** Something that stands in the way. */
export interface Finding {
  readonly cause: string;
  /** Null if there is nothing to do about it. */
  readonly cure: string | null;
}

/** qpair's errors and warnings all read "cause; cure". */
export function toFinding(message: string): Finding {
  const [cause, ...cure] = message.split('; ');
  return { cause, cure: cure.length === 0 ? null : cure.join('; ') };
}
