export const BLOCK_BYTES = 4096;
const SECTOR_BYTES = 512;

/** A range of a target that one sequence of requests has to itself, and what each of its bytes should be. */
export class Zone {
  /** Writes that failed or were given up. Until the disk is idle, each sector of one may be old or new. */
  #doubts = [];

  /** `keepsData` is false for a target that moves none, whose reads cannot be checked. */
  constructor(position, sizeBytes, keepsData) {
    this.position = position;
    this.bytes = Buffer.alloc(sizeBytes);
    this.keepsData = keepsData;
  }

  wrote(offset, data) {
    this.bytes.set(data, offset);
  }

  /**
   * Without `data` the range may hold anything, as after a trim. `cuts` are the offsets in `data`, other than those of
   * sectors, at which new bytes may meet old ones.
   */
  mayHaveWritten(offset, length, data, cuts = []) {
    this.#doubts.push({ offset, length, data, cuts });
  }

  inDoubt(offset, length) {
    return this.#doubts.some((doubt) => offset < doubt.offset + doubt.length && doubt.offset < offset + length);
  }

  check(offset, read) {
    const expected = this.bytes.subarray(offset, offset + read.length);
    if (!this.keepsData || expected.equals(read)) return;
    const at = expected.findIndex((byte, index) => byte !== read[index]);
    const request = `a read of ${read.length} bytes at ${this.position + offset}`;
    throw new Error(`byte ${this.position + offset + at} is ${read[at]} and should be ${expected[at]}, in ${request}`);
  }

  /** Checks all of the zone, as read from an idle disk, and ends the doubts. */
  settle(read) {
    for (const { offset, length, data, cuts } of this.#doubts.splice(0)) {
      for (let start = 0; start < length; ) {
        const end = Math.min(start - (start % SECTOR_BYTES) + SECTOR_BYTES, ...cuts.filter((cut) => cut > start));
        const part = read.subarray(offset + start, offset + end);
        if (data === undefined || part.equals(data.subarray(start, end))) this.wrote(offset + start, part);
        start = end;
      }
    }
    this.check(0, read);
  }
}
