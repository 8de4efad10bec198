import type { RequestExtent } from '../run/sender.js';

const FIELDS = 3;

/** The writes that have completed and have not been read back, the oldest first. It serves `verify_backlog`. */
export class VerifyBacklog {
  /** What `take` gives. */
  readonly #oldest = { file: 0, position: 0, length: 0 };
  readonly #blocks: number;
  readonly #batch: number;
  readonly #ring: Float64Array;
  #head = 0;
  #size = 0;
  /** How many of them are to be read back before the next write. */
  #due = 0;

  /** No write is issued while a block is due, so there are never more than `blocks` and those in flight. */
  constructor({ blocks, batch }: { readonly blocks: number; readonly batch: number }, depth: number) {
    this.#blocks = blocks;
    this.#batch = batch;
    this.#ring = new Float64Array((blocks + depth) * FIELDS);
  }

  get isDue(): boolean {
    return this.#due > 0;
  }

  add(file: number, position: number, length: number): void {
    const at = (this.#head + this.#size++ * FIELDS) % this.#ring.length;
    this.#ring[at] = file;
    this.#ring[at + 1] = position;
    this.#ring[at + 2] = length;
    if (this.#size - this.#due >= this.#blocks) this.#due += this.#batch;
  }

  /** Makes every block due. */
  drain(): void {
    this.#due = this.#size;
  }

  clear(): void {
    this.#size = 0;
    this.#due = 0;
  }

  /** The oldest block, which stays valid until the next call. */
  take(): RequestExtent {
    const oldest = this.#oldest;
    oldest.file = this.#ring[this.#head];
    oldest.position = this.#ring[this.#head + 1];
    oldest.length = this.#ring[this.#head + 2];
    this.#head = (this.#head + FIELDS) % this.#ring.length;
    this.#size--;
    this.#due--;
    return oldest;
  }
}
