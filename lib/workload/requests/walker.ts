import type { PatternSettings } from '../jobs/fields/pattern.js';
import type { Direction, Job } from '../jobs/job.js';
import type { TargetRegion, Task } from '../plan/task.js';
import type { Places } from './cursor.js';
import { FileTurns } from './file-turns.js';
import { type BlockOrder, createOrder } from './order.js';
import { mix, Random } from './random.js';
import { largestBytes, sizeTable, unitBytes } from './sizes.js';

/** Where a walker is in one file. Positions count from the start of the region. */
class FileWalk {
  isFinished = false;
  /** The start and the end of the last request. */
  last = 0;
  next = 0;
  zoneStart = 0;
  movedInZone = 0;

  readonly region: TargetRegion;
  readonly #order: BlockOrder;
  readonly #count: number;
  readonly #stride: number;
  readonly #block = new Float64Array(1);
  #seed = 0;
  #leftInLap = 0;

  constructor({ job, seed }: Task, direction: Direction, region: TargetRegion, file: number) {
    const sizes = job.blockSizes[direction];
    const span = Math.min(job.zones?.rangeBytes ?? Infinity, region.length);
    this.region = region;
    this.#stride = job.alignBytes[direction] || unitBytes(sizes);
    this.#count = Math.max(0, Math.floor((span - largestBytes(sizes)) / this.#stride)) + 1;
    const layout = { count: this.#count, bytesPerBlock: this.#stride, direction };
    this.#order = createOrder(job.distribution, layout, mix(seed, file));
  }

  restart(seed: number): void {
    this.isFinished = false;
    this.last = 0;
    this.#seed = seed;
    this.enterZone(0);
  }

  enterZone(start: number): void {
    this.zoneStart = start;
    this.next = start;
    this.movedInZone = 0;
    this.#leftInLap = 0;
  }

  /** A random position in the zone. */
  draw(): number {
    if (this.#leftInLap === 0) {
      this.#seed = mix(this.#seed, 0);
      this.#order.restart(this.#seed);
      this.#leftInLap = this.#count;
    }
    this.#leftInLap--;
    this.#order.fill(this.#block, 1);
    return this.zoneStart + this.#block[0] * this.#stride;
  }
}

/**
 * The places of a job in which a request depends on where the one before it ended: one that skips, one that mixes
 * random and sequential requests, or one that works through zones. `Cursor` serves all other jobs, and is faster.
 */
export class Walker implements Places {
  file = 0;
  position = 0;
  length = 0;
  isEndless = false;
  onLap = () => {};

  readonly #job: Job;
  readonly #seed: number;
  readonly #walks: FileWalk[];
  readonly #turns: FileTurns;
  readonly #sizes: Int32Array;
  readonly #randomShare: number;
  readonly #random = new Random(0);
  #lapSeed = 0;
  #unfinished = 0;
  #leftInRun = 0;

  static isNeeded(job: PatternSettings, direction: Direction): boolean {
    return job.skipBytes !== 0 || job.runLength > 1 || job.randomShare[direction] < 1 || job.zones !== undefined;
  }

  constructor(task: Task, direction: Direction) {
    const { job, regions, seed } = task;
    this.#job = job;
    this.#seed = seed;
    this.#walks = regions.map((region, file) => new FileWalk(task, direction, region, file));
    this.#turns = new FileTurns(this.#walks, job.fileService);
    this.#sizes = sizeTable(job.blockSizes[direction], seed);
    this.#randomShare = job.randomShare[direction];
    this.restart(0);
  }

  restart(pass: number): void {
    this.#lapSeed = mix(this.#seed, pass);
    this.#random.seed(this.#lapSeed);
    this.#leftInRun = this.#job.runLength;
    this.#startLap();
  }

  advance(): boolean {
    for (;;) {
      if (this.#unfinished === 0) {
        if (!this.isEndless) return false;
        this.#startLap();
        this.onLap();
      }
      this.file = this.#turns.next();
      const walk = this.#walks[this.file];
      if (this.#step(walk)) return true;
      walk.isFinished = true;
      this.#unfinished--;
    }
  }

  #startLap(): void {
    for (const walk of this.#walks) {
      this.#lapSeed = mix(this.#lapSeed, 0);
      walk.restart(this.#lapSeed);
    }
    this.#turns.restart(this.#lapSeed);
    this.#unfinished = this.#walks.length;
  }

  /** Returns false if the request would leave the region, which ends the job's way through that file. */
  #step(walk: FileWalk): boolean {
    const { region } = walk;
    this.#keepToZone(walk);
    const length = this.#sizes[this.#random.int32() & (this.#sizes.length - 1)];
    const place = this.#job.distribution === undefined ? this.#afterSkip(walk) : this.#inRun(walk, length);
    if (place + length > region.length) return false;
    walk.last = place;
    walk.next = place + length;
    walk.movedInZone += length;
    this.position = region.start + place;
    this.length = length;
    return true;
  }

  #keepToZone(walk: FileWalk): void {
    const { zones } = this.#job;
    if (zones === undefined) return;
    if (walk.movedInZone >= zones.moveBytes) {
      const start = walk.zoneStart + zones.rangeBytes + zones.skipBytes;
      walk.enterZone(start < walk.region.length ? start : 0);
    }
    if (walk.next >= walk.zoneStart + zones.rangeBytes) walk.next = walk.zoneStart;
  }

  /** As in fio, a skip past either end of the file goes round to the other end of the region. */
  #afterSkip({ next, zoneStart, region }: FileWalk): number {
    const { skipBytes } = this.#job;
    const endOfFile = region.targetBytes - region.start;
    if (next === zoneStart || next >= endOfFile) return next;
    const place = next + skipBytes;
    if (place < 0) return Math.max(0, region.length + skipBytes);
    return place < endOfFile ? place : 0;
  }

  #inRun(walk: FileWalk, length: number): number {
    const isRunOver = --this.#leftInRun === 0;
    if (isRunOver) this.#leftInRun = this.#job.runLength;
    const { length: regionBytes } = walk.region;
    if (!isRunOver && this.#job.repeatsPlace && walk.last + length <= regionBytes) return walk.last;
    const isRandom = isRunOver && this.#random.fraction() < this.#randomShare;
    return isRandom || walk.next + length > regionBytes ? walk.draw() : walk.next;
  }
}
