// How a drive's writes slow down once its fresh blocks have run out.

export interface WriteCliff {
  /** How much the drive writes at full speed. It slows down evenly over as much again. */
  readonly freshBytes: number;
  /** How many times as long a write takes from then on. */
  readonly factor: number;
}

/** The bytes that a drive has written. Threads that hold the same memory add to one count. */
export type WriteCount = BigInt64Array<SharedArrayBuffer>;

export function newWriteCount(): WriteCount {
  return new BigInt64Array(new SharedArrayBuffer(BigInt64Array.BYTES_PER_ELEMENT));
}

/** Counts a write, and returns how many times as long it takes as on the fresh drive. */
export function slowdownOfWrite({ freshBytes, factor }: WriteCliff, count: WriteCount, lengthBytes: number): number {
  const writtenBytes = Number(Atomics.add(count, 0, BigInt(lengthBytes)));
  return 1 + (factor - 1) * Math.min(1, Math.max(0, writtenBytes / freshBytes - 1));
}
