import type { Direction } from '../jobs/job.js';
import type { Task } from '../plan/task.js';
import { FileTurns } from './file-turns.js';
import { type BlockOrder, createOrder } from './order.js';
import { mix, Random } from './random.js';
import { largestBytes, sizeTable, unitBytes } from './sizes.js';

/**
 * A cursor's progress through the numbered blocks of one region. Normally the blocks lie end to end, and their sizes
 * repeat the size table, so that visiting each block once (a lap) covers every byte once even with mixed sizes. If
 * blocks may repeat or have their own alignment, one starts at each multiple of the alignment instead, and they may
 * overlap.
 */
interface RegionProgress {
  readonly start: number;
  readonly end: number;
  readonly count: number;
  readonly order: BlockOrder;
  step: number;
  isFinished: boolean;
}

/** The file, position and length of one direction's requests, one after another. */
export interface Places {
  readonly file: number;
  readonly position: number;
  readonly length: number;
  /** Whether a pattern that runs off the end of its files starts again, instead of ending. */
  isEndless: boolean;
  /** Is called whenever the places start again within a pass. */
  onLap: () => void;
  /** Goes back to the start of a pass, which is the same every time for the same number. */
  restart(pass: number): void;
  /** Returns false if the pattern has ended. */
  advance(): boolean;
}

/** The places of a job that visits numbered blocks in some order. They never end. */
export class Cursor implements Places {
  file = 0;
  position = 0;
  length = 0;
  isEndless = true;
  onLap = () => {};

  readonly #walks: RegionProgress[];
  readonly #turns: FileTurns;
  readonly #sizes: Int32Array;
  /** Where each block starts within one period of the layout. */
  readonly #starts: Float64Array;
  readonly #periodBytes: number;
  readonly #bytesPerBlock: number;
  /**
   * Picks each request's size at random, independently of its position. It is undefined if there is only one size, or
   * if the blocks lie end to end so that the position decides the size.
   */
  readonly #sizeDraws: Random | undefined;
  readonly #seed: number;
  readonly #block = new Float64Array(1);
  #lapSeed = 0;
  #leftInLap = 0;
  #isFirstLap = true;

  constructor({ job, regions, seed }: Task, direction: Direction) {
    const sizes = job.blockSizes[direction];
    const [unit, largest] = [unitBytes(sizes), largestBytes(sizes)];
    const stride = job.alignBytes[direction] || unit;
    const tiles = job.distribution === undefined || (job.distribution.kind === 'once' && stride === unit);
    this.#seed = seed;
    this.#sizes = sizeTable(sizes, seed);
    this.#sizeDraws = tiles || this.#sizes.length === 1 ? undefined : new Random(seed);
    const edges = [0];
    for (const bytes of tiles ? this.#sizes : [stride]) edges.push(edges[edges.length - 1] + bytes);
    this.#starts = Float64Array.from(edges.slice(0, -1));
    this.#periodBytes = edges[edges.length - 1];
    this.#bytesPerBlock = this.#periodBytes / this.#starts.length;
    this.#walks = regions.map((region, file) => {
      const length = region.length - (region.length % unit);
      const count = tiles ? this.#tilesIn(length) : Math.floor((length - largest) / stride) + 1;
      const order = createOrder(
        job.distribution,
        { count, bytesPerBlock: this.#bytesPerBlock, direction },
        mix(seed, file),
      );
      return { start: region.start, end: region.start + length, count, order, step: 0, isFinished: false };
    });
    this.#turns = new FileTurns(this.#walks, job.fileService);
    this.restart(0);
  }

  restart(pass: number): void {
    this.#isFirstLap = true;
    this.#lapSeed = mix(this.#seed, pass);
    this.#leftInLap = 0;
    this.#sizeDraws?.seed(this.#lapSeed);
  }

  advance(): boolean {
    if (this.#leftInLap === 0) this.#startLap();
    this.#leftInLap--;
    if (this.#walks.length > 1) this.file = this.#turns.next();
    const walk = this.#walks[this.file];
    walk.order.fill(this.#block, 1);
    walk.isFinished = ++walk.step === walk.count;
    const block = this.#block[0];
    const phase = block & (this.#starts.length - 1);
    this.position = walk.start + (block - phase) * this.#bytesPerBlock + this.#starts[phase];
    if (this.#sizes.length === 1) {
      this.length = this.#sizes[0];
    } else {
      const entry = this.#sizeDraws === undefined ? phase : this.#sizeDraws.int32() & (this.#sizes.length - 1);
      this.length = Math.min(this.#sizes[entry], walk.end - this.position) | 0;
    }
    return true;
  }

  /** For one file and one size: gives the next positions, up to `max` of them, and returns how many. */
  advanceMany(positions: Float64Array, max: number): number {
    if (this.#leftInLap === 0) this.#startLap();
    const count = this.#leftInLap < max ? this.#leftInLap | 0 : max;
    const { order, start } = this.#walks[0];
    const stride = this.#bytesPerBlock;
    this.#leftInLap -= count;
    order.fill(positions, count);
    for (let index = 0; index < count; index++) positions[index] = start + positions[index] * stride;
    return count;
  }

  #tilesIn(lengthBytes: number): number {
    const rest = lengthBytes % this.#periodBytes;
    const periods = (lengthBytes - rest) / this.#periodBytes;
    return periods * this.#starts.length + this.#starts.filter((start) => start < rest).length;
  }

  #startLap(): void {
    for (const walk of this.#walks) {
      this.#lapSeed = mix(this.#lapSeed, 0);
      walk.order.restart(this.#lapSeed);
      walk.step = 0;
      walk.isFinished = false;
      this.#leftInLap += walk.count;
    }
    this.#turns.restart(this.#lapSeed);
    if (!this.#isFirstLap) this.onLap();
    this.#isFirstLap = false;
  }
}
