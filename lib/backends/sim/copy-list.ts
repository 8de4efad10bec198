import { constants } from 'node:os';
import { arenas } from '../../base/arena.js';

/** As the source of a copy, it stands for zeroes. */
export const ZEROES = -1;
/** As the slot of a copy, it says that no request hears of a failure. */
export const NO_SLOT = -1;

const MAX_COPIES = 512;
/** The numbers of one copy, as `copyBetweenArenas` takes them. */
const COPY_NUMBERS = 5;
const LENGTH = 4;

/** The copies of one submission, which one native call makes in order. A call costs about as much as a small copy. */
export class CopyList {
  readonly #native = arenas();
  readonly #copies = new Int32Array(MAX_COPIES * COPY_NUMBERS);
  readonly #slots = new Int32Array(MAX_COPIES);
  readonly #results: Int32Array;
  #count = 0;

  /** A copy that fails, because its request's arena is gone, sets that request's entry in `results`. */
  constructor(results: Int32Array) {
    this.#results = results;
  }

  add(slot: number, to: number, toOffset: number, from: number, fromOffset: number, length: number): void {
    if (this.#count === MAX_COPIES) this.run();
    const copies = this.#copies;
    const at = this.#count * COPY_NUMBERS;
    copies[at] = to;
    copies[at + 1] = toOffset;
    copies[at + 2] = from;
    copies[at + 3] = fromOffset;
    copies[at + LENGTH] = length;
    this.#slots[this.#count++] = slot;
  }

  run(): void {
    const count = this.#count;
    this.#count = 0;
    if (count === 0 || this.#native.copyBetweenArenas(this.#copies, count)) return;
    for (let index = 0; index < count; index++) {
      const slot = this.#slots[index];
      if (this.#copies[index * COPY_NUMBERS + LENGTH] < 0 && slot !== NO_SLOT)
        this.#results[slot] = -constants.errno.EFAULT;
    }
  }
}
