import { directionsOf, type Job, modifies } from '../jobs/job.js';
import { type Views, viewsOf } from '../verify/sector.js';
import { Random } from './random.js';
import { largestBytes } from './sizes.js';

const SCRAMBLE_STRIDE_WORDS = 1024;
const MAX_SPARES = 256;
const MAX_SPARE_BYTES = 4 * 2 ** 20;

/** The size of each slot's buffer for reads and for writes; 0 for none. */
export function bufferBytes(job: Job): { read: number; write: number } {
  const bytes = (direction: 'read' | 'write') =>
    directionsOf(job).includes(direction) ? Math.ceil(largestBytes(job.blockSizes[direction]) / 8) * 8 : 0;
  return {
    read: Math.max(bytes('read'), job.verify === 'off' ? 0 : bytes('write')),
    write: modifies(job) ? bytes('write') : 0,
  };
}

/**
 * A task's I/O buffers, by slot. Reads and writes have separate buffers, so that a write never sends back the zeros
 * that a read found.
 */
export class Buffers {
  readonly reads: readonly Views[];
  readonly #writes: Views[];
  /**
   * Extra write buffers, which are swapped with the slots' buffers in rotation. Consecutive writes then hold different
   * random data, which a file system cannot compress.
   */
  readonly #spares: Views[];
  #nextSpare = 0;
  readonly #data: Job['data'];
  readonly #random = new Random(Math.random() * 2 ** 32);

  constructor(job: Job, allocate: (bytes: number) => Uint8Array) {
    const make = (count: number, length: number) =>
      Array.from({ length: length > 0 ? count : 0 }, () => viewsOf(allocate(length)));
    const { read, write } = bufferBytes(job);
    const scrambles = job.data === 'scrambled' && job.verify === 'off';
    this.reads = make(job.depth, read);
    this.#writes = make(job.depth, write);
    this.#spares = make(scrambles ? Math.min(MAX_SPARES, Math.floor(MAX_SPARE_BYTES / write)) : 0, write);
    this.#data = job.verify === 'off' ? job.data : 'zeros';
    if (scrambles) for (const { words } of [...this.#writes, ...this.#spares]) this.#random.fill(words);
  }

  /** The data of a slot's next write. It differs from all before it in every 4 KiB, so it cannot be deduplicated. */
  nextWrite(slot: number, length: number): Views {
    if (this.#spares.length > 0) this.#swap(slot);
    const buffer = this.#writes[slot];
    const count = (length + 3) >> 2;
    if (this.#data === 'refilled') this.#random.fill(buffer.words, 0, count);
    for (let word = 0; this.#data === 'scrambled' && word < count; word += SCRAMBLE_STRIDE_WORDS) {
      this.#random.fill(buffer.words, word, Math.min(word + 2, count));
    }
    return buffer;
  }

  #swap(slot: number): void {
    const spare = this.#spares[this.#nextSpare];
    this.#spares[this.#nextSpare] = this.#writes[slot];
    this.#writes[slot] = spare;
    if (++this.#nextSpare === this.#spares.length) this.#nextSpare = 0;
  }
}
