import { invalid, show } from '../base/errors.js';
import { formatSize } from '../base/units.js';
import type { Batch, Disk } from '../index.js';
import { greatestCommonDivisor } from '../workload/requests/sizes.js';

const GOLDEN_SECTION = 0.618034;

/**
 * Scattered reads on the calling thread, for a study that watches each look at the queue or counts that thread's
 * cycles. The workload runner can do neither, as it runs on threads of its own. The reads hop across the span, and come
 * back to a block only after all the others. The loop has the disk's whole queue until it is closed.
 */
export class ReadLoop {
  readonly batch: Batch;
  readonly depth: number;
  /** The reads that have completed, and the waits that it took to find them. */
  ios = 0;
  turns = 0;
  readonly #disk: Disk;
  readonly #buffers: Buffer[];
  readonly #spanBytes: number;
  readonly #strideBytes: number;
  #position: number;

  /** The reads fall in the first `spanBytes` of the disk. */
  constructor(disk: Disk, blockBytes: number, spanBytes = Infinity) {
    const { target, size, depth } = disk.info;
    const blocks = Math.floor(Math.min(spanBytes, size) / blockBytes);
    if (blocks === 0) {
      throw invalid(
        `${show(target)} has less than one block of ${formatSize(blockBytes)} to read`,
        'give a larger target',
      );
    }
    let stride = Math.ceil(blocks * GOLDEN_SECTION);
    while (greatestCommonDivisor(stride, blocks) !== 1) stride++;
    this.depth = depth;
    this.#disk = disk;
    this.#spanBytes = blocks * blockBytes;
    this.#strideBytes = stride * blockBytes;
    this.#position = Math.floor(Math.random() * blocks) * blockBytes;
    this.#buffers = Array.from({ length: depth }, () => disk.allocate(blockBytes));
    this.batch = disk.batch();
  }

  /** Stages the next read in a free slot. */
  stage(slot: number): void {
    this.batch.read(slot, this.#buffers[slot], this.#position);
    this.#position += this.#strideBytes;
    if (this.#position >= this.#spanBytes) this.#position -= this.#spanBytes;
  }

  /** Waits for `min` reads, and returns how many `batch.completed` lists. It throws the error of any that failed. */
  reap(min: number): number {
    const { batch } = this;
    const count = batch.wait(min);
    for (let index = 0; index < count; index++) batch.result(batch.completed[index]);
    this.ios += count;
    this.turns++;
    return count;
  }

  close(): void {
    this.batch.close();
    for (const buffer of this.#buffers) this.#disk.release(buffer);
  }
}
