import { directionsOf, type Job, modifies } from '../jobs/job.js';
import { type Views, viewsOf } from '../verify/sector.js';
import { BlockData } from './block-data.js';
import { Random } from './random.js';
import { largestBytes, smallestBytes } from './sizes.js';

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
  readonly #renewal: Job['data']['renewal'];
  readonly #blocks: BlockData;
  readonly #random = new Random(Math.random() * 2 ** 32);

  constructor(job: Job, allocate: (bytes: number) => Uint8Array) {
    const make = (count: number, length: number) =>
      Array.from({ length: length > 0 ? count : 0 }, () => viewsOf(allocate(length)));
    const { read, write } = bufferBytes(job);
    const rotates = job.data.renewal === 'scramble' && job.data.fixedPercent === 0;
    this.reads = make(job.depth, read);
    this.#writes = make(job.depth, write);
    this.#spares = make(rotates ? Math.min(MAX_SPARES, Math.floor(MAX_SPARE_BYTES / write)) : 0, write);
    this.#renewal = job.data.renewal;
    this.#blocks = new BlockData(job.data, smallestBytes(job.blockSizes.write));
    if (job.verify !== 'off' || this.#renewal === 'refill') return;
    for (const buffer of [...this.#writes, ...this.#spares]) this.#blocks.fill(buffer, write);
  }

  /** The data of a slot's next write. Scrambled data differs from all before it in every 4 KiB. */
  nextWrite(slot: number, length: number): Views {
    if (this.#spares.length > 0) this.#swap(slot);
    const buffer = this.#writes[slot];
    const count = (length + 3) >> 2;
    if (this.#renewal === 'refill') this.#blocks.fill(buffer, length);
    for (let word = 0; this.#renewal === 'scramble' && word < count; word += SCRAMBLE_STRIDE_WORDS) {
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
