/** The bytes of `buffer_pattern` or `verify_pattern`, as plain data. */
export interface BytePattern {
  readonly bytes: Uint8Array;
  /** Where in `bytes` the block's position goes, as 8 bytes in little-endian order. It stands for fio's `%o`. */
  readonly positionAt: readonly number[];
}

/** Fills `target` from `start` up to `end` with repeats of a pattern. `position` is that of the block. */
export function fillPattern(
  { bytes, positionAt }: BytePattern,
  target: Uint8Array,
  start: number,
  end: number,
  position: number,
): void {
  let filled = Math.min(bytes.length, end - start);
  target.set(filled < bytes.length ? bytes.subarray(0, filled) : bytes, start);
  for (const at of positionAt) {
    for (let index = at, rest = position; index < Math.min(at + 8, filled); index++, rest = Math.floor(rest / 256)) {
      target[start + index] = rest % 256;
    }
  }
  for (; filled < end - start; filled *= 2)
    target.copyWithin(start + filled, start, start + Math.min(filled, end - start - filled));
}
