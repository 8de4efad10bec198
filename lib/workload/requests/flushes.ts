/**
 * Says when `fsync=N` calls for a flush. As in fio, one is due after every request for as long as the number of writes is
 * a multiple of N, so in a mix it also follows the reads that come before the next write.
 */
export class FlushSchedule {
  isDue = false;

  readonly #periods: readonly number[];
  /** The files with writes that no flush has covered, the longest waiting first. */
  readonly #dirty = new Set<number>();
  #lastFile = 0;
  #writes = 0;
  #isAtMultiple = false;

  /** There are one or two periods. */
  constructor(periods: readonly number[]) {
    this.#periods = periods;
  }

  countRequest(isWrite: boolean, file: number): void {
    if (isWrite) {
      const writes = ++this.#writes;
      this.#isAtMultiple = writes % this.#periods[0] === 0 || writes % this.#periods[this.#periods.length - 1] === 0;
      if (file !== this.#lastFile) this.#dirty.add(this.#lastFile).add(file);
      this.#lastFile = file;
    }
    this.isDue = this.#isAtMultiple;
  }

  /** Returns the file to flush. */
  take(): number {
    this.isDue = false;
    for (const file of this.#dirty) {
      this.#dirty.delete(file);
      return file;
    }
    return this.#lastFile;
  }
}
