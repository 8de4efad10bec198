import { type DataSettings, newWorkingSet, type WorkingSet } from '../jobs/fields/data.js';
import type { Views } from '../verify/sector.js';
import { fillPattern } from './byte-pattern.js';
import { Random } from './random.js';

/** The count of a working set's blocks is a 32-bit one, which several tasks may each take one past the end. */
const MAX_SET_BLOCKS = 2 ** 30;

/**
 * Makes the contents of blocks, as compressible and with as many duplicates as a job asks. A block's random bytes follow
 * from a seed, so a duplicate is made again from its seed, and no block is kept.
 */
export class BlockData {
  readonly #data: DataSettings;
  readonly #chunkBytes: number;
  readonly #set: WorkingSet | undefined;
  readonly #setBlocks: number;
  /** Makes a block's bytes. */
  readonly #bytes = new Random(Math.random() * 2 ** 32);
  /** Picks the duplicates, and the seeds of new blocks. */
  readonly #choices = new Random(Math.random() * 2 ** 32);
  /** The seed of the block that is being made, with `dedupe_percentage`. */
  readonly #seed = Int32Array.from({ length: 2 }, () => this.#choices.int32());

  /** `blockBytes` is the size of the job's smallest write. */
  constructor(data: DataSettings, blockBytes: number) {
    const setBytes = data.dedupe?.workingSetBytes;
    this.#data = data;
    this.#chunkBytes = Math.min(data.chunkBytes || blockBytes, blockBytes);
    this.#set = setBytes === undefined ? undefined : (data.dedupe?.globalSet ?? newWorkingSet());
    this.#setBlocks = Math.min(Math.max(1, Math.floor((setBytes ?? 0) / blockBytes)), MAX_SET_BLOCKS);
  }

  /** Fills the first `length` bytes of a buffer with the next block. */
  fill({ bytes, words }: Views, length: number): void {
    const { fixedPercent, dedupe } = this.#data;
    if (fixedPercent === 100) {
      this.#fillFixed(bytes, 0, length);
      return;
    }
    if (dedupe !== undefined) this.#chooseSeed(dedupe.share);
    // As in fio, data that is all duplicates repeats one chunk, so that it is so at any granularity.
    const repeatsChunk = dedupe?.share === 1;
    const chunkBytes = fixedPercent > 0 || repeatsChunk ? this.#chunkBytes : length;
    for (let start = 0; start < length; start += chunkBytes) {
      if (dedupe !== undefined && (start === 0 || repeatsChunk)) this.#bytes.seed(this.#seed[0], this.#seed[1]);
      this.#bytes.fill(words, start >> 2, (this.#randomEnd(start, chunkBytes, length) + 3) >> 2);
    }
    if (fixedPercent === 0) return;
    // Random bytes come in whole words, which may reach into the fixed parts on either side, so those come second.
    for (let start = 0; start < length; start += chunkBytes) {
      this.#fillFixed(bytes, this.#randomEnd(start, chunkBytes, length), Math.min(start + chunkBytes, length));
    }
  }

  /** Where the random part of a chunk ends. */
  #randomEnd(start: number, chunkBytes: number, length: number): number {
    return start + Math.floor((Math.min(chunkBytes, length - start) * (100 - this.#data.fixedPercent)) / 100);
  }

  #fillFixed(bytes: Uint8Array, start: number, end: number): void {
    const { pattern } = this.#data;
    if (pattern === undefined) bytes.fill(0, start, end);
    else fillPattern(pattern, bytes, start, end, 0);
  }

  /** The first new blocks are those of the working set. Without one, a duplicate keeps the last seed. */
  #chooseSeed(duplicateShare: number): void {
    const set = this.#set;
    const isDuplicate = this.#choices.fraction() < duplicateShare;
    if (set !== undefined && (isDuplicate || Atomics.load(set.taken, 0) < this.#setBlocks)) {
      this.#seed[0] = set.seed;
      this.#seed[1] = isDuplicate ? this.#choices.fraction() * this.#setBlocks : Atomics.add(set.taken, 0, 1);
    } else if (!isDuplicate) {
      this.#seed[0] = this.#choices.int32();
      this.#seed[1] = this.#choices.int32();
    }
  }
}
