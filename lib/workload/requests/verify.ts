import { directionsOf } from '../jobs/job.js';
import type { Task } from '../plan/task.js';
import { type BadBlock, MAX_LISTED_BLOCKS, type Verification } from '../results/result.js';
import { mix, Random } from './random.js';

/**
 * Every sector identifies itself, so a job can check data that was written with any block size. A sector is a header of
 * doubles, then random bytes seeded by that header: damage anywhere makes the two disagree. Files outlive versions of
 * qpair, so a change to the layout or to `Random` needs a new `SIGNATURE`.
 */
export const SECTOR_BYTES = 512;
const SIGNATURE = Buffer.from('qpair:v1').readDoubleLE();
const Field = {
  signature: 0,
  position: 1,
  /** When the writer's stage began, in ms since 1970. */
  epoch: 2,
  pass: 3,
  /** A range that the pass set out to write in full; empty if there is none. */
  coverStart: 4,
  coverEnd: 5,
} as const;
const HEADER_WORDS = 12;
const SECTOR_WORDS = SECTOR_BYTES / 4;
const SECTOR_DOUBLES = SECTOR_BYTES / 8;
const MAX_GENERATIONS = 64;

/** Views of one slot's buffer. */
export interface Views {
  readonly words: Int32Array;
  readonly doubles: Float64Array;
}

type BlockFault = Pick<BadBlock, 'kind' | 'detail'>;

/** The blocks of one file that passed their check, and that the same pass of an earlier job wrote. */
interface Generation {
  readonly file: number;
  readonly header: Float64Array;
  /** The length of each block, by position. Only the first `MAX_LISTED_BLOCKS` blocks are kept. */
  readonly blocks: Map<number, number>;
}

function describe(header: Float64Array): string {
  const time = new Date(header[Field.epoch]).toJSON();
  return `pass ${header[Field.pass] + 1} of the job that started at ${time}`;
}

function isNewer(a: Float64Array, b: Float64Array): boolean {
  return (a[Field.epoch] - b[Field.epoch] || a[Field.pass] - b[Field.pass]) > 0;
}

/** Writes blocks that identify themselves, and judges the blocks that come back. */
export class Verifier {
  /** The pass being written or read back. */
  pass = 0;
  badBlocks = 0;

  readonly #task: Task;
  readonly #epoch: number;
  readonly #covers: boolean;
  /** False if the blocks are from an earlier job, whose epoch is not known. */
  readonly #wroteThem: boolean;
  readonly #random = new Random(0);
  readonly #listed = new Map<string, BadBlock>();
  readonly #generations: Generation[] = [];
  #checkedBlocks = 0;

  constructor(task: Task, epoch: number) {
    const { job, regions } = task;
    const inFull = job.distribution === undefined || (job.distribution.kind === 'once' && job.alignBytes.write === 0);
    const unlimited = job.runtimeNs === Infinity && job.maxIos === Infinity;
    const regionBytes = regions.reduce((sum, region) => sum + region.length, 0);
    this.#task = task;
    this.#epoch = epoch;
    this.#covers = job.action === 'write' && inFull && unlimited && task.loopBytes >= regionBytes && !task.contended;
    this.#wroteThem = job.verify === 'on' && directionsOf(job).includes('write');
  }

  stamp({ words, doubles }: Views, file: number, position: number, length: number): void {
    const region = this.#task.regions[file];
    for (let sector = 0; sector * SECTOR_BYTES < length; sector++) {
      const at = sector * SECTOR_DOUBLES;
      doubles[at + Field.signature] = SIGNATURE;
      doubles[at + Field.position] = position + sector * SECTOR_BYTES;
      doubles[at + Field.epoch] = this.#epoch;
      doubles[at + Field.pass] = this.#generation();
      doubles[at + Field.coverStart] = this.#covers ? region.start : 0;
      doubles[at + Field.coverEnd] = this.#covers ? region.start + region.length : 0;
      this.#seed(words, sector * SECTOR_WORDS);
      this.#random.fill(words, sector * SECTOR_WORDS + HEADER_WORDS, (sector + 1) * SECTOR_WORDS);
    }
  }

  check(views: Views, file: number, position: number, length: number, bytesRead: number): void {
    this.#checkedBlocks++;
    let fault: BlockFault | undefined;
    if (bytesRead < length) fault = { kind: 'corrupt', detail: `the file ends at ${position + bytesRead}` };
    for (let sector = 0; fault === undefined && sector * SECTOR_BYTES < length; sector++) {
      fault = this.#inspect(views, sector, position + sector * SECTOR_BYTES);
      if (fault === undefined && !this.#wroteThem) this.#remember(views.doubles, sector, file, position, length);
    }
    if (fault !== undefined) this.#report(file, position, length, fault);
  }

  /**
   * Returns the result. Call it once, at the end: a block from an earlier job is known to be stale only once another
   * block's header shows that a later pass should have overwritten it.
   */
  finish(): Verification {
    for (const { file, header, blocks } of this.#task.contended ? [] : this.#generations) {
      const later = this.#generations.filter((other) => other.file === file && isNewer(other.header, header));
      for (const [position, length] of blocks) {
        const cover = later.find(
          (other) => other.header[Field.coverStart] <= position && position + length <= other.header[Field.coverEnd],
        );
        const detail = cover && `it is from ${describe(header)}, but ${describe(cover.header)} wrote over it`;
        if (detail !== undefined) this.#report(file, position, length, { kind: 'stale', detail });
      }
    }
    const listed = [...this.#listed.values()].sort((a, b) => a.position - b.position);
    return { checkedBlocks: this.#checkedBlocks, badBlocks: this.badBlocks, listed };
  }

  /** Tasks that write the same blocks at once must write the same bytes, whichever pass each is in. */
  #generation(): number {
    return this.#task.contended ? 0 : this.pass;
  }

  #seed(words: Int32Array, start: number): void {
    let even = 0;
    let odd = 0;
    for (let word = start; word < start + HEADER_WORDS; word += 2) {
      even = mix(even, words[word]);
      odd = mix(odd, words[word + 1]);
    }
    this.#random.seed(even, odd);
  }

  #inspect({ words, doubles }: Views, sector: number, position: number): BlockFault | undefined {
    const at = sector * SECTOR_DOUBLES;
    const start = sector * SECTOR_WORDS;
    if (doubles[at + Field.signature] !== SIGNATURE) {
      const blank = words.subarray(start, start + SECTOR_WORDS).every((word) => word === 0);
      return {
        kind: 'corrupt',
        detail: `the sector at ${position} ${blank ? 'is all zeros' : 'has no verify header'}`,
      };
    }
    this.#seed(words, start);
    for (let word = start + HEADER_WORDS; word < start + SECTOR_WORDS; word++) {
      if (words[word] !== this.#random.int32()) {
        return { kind: 'corrupt', detail: `the sector at ${position} does not match its header` };
      }
    }
    const home = doubles[at + Field.position];
    if (home !== position) return { kind: 'misplaced', detail: `the sector at ${position} was written for ${home}` };
    const isOurs = doubles[at + Field.epoch] === this.#epoch && doubles[at + Field.pass] === this.#generation();
    if (isOurs || !this.#wroteThem) return undefined;
    return { kind: 'stale', detail: `the sector at ${position} is from ${describe(doubles.subarray(at))}` };
  }

  #remember(doubles: Float64Array, sector: number, file: number, position: number, length: number): void {
    const at = sector * SECTOR_DOUBLES;
    const same = (other: Generation) =>
      other.file === file &&
      other.header[Field.epoch] === doubles[at + Field.epoch] &&
      other.header[Field.pass] === doubles[at + Field.pass] &&
      other.header[Field.coverStart] === doubles[at + Field.coverStart];
    let generation = this.#generations.find(same);
    if (generation === undefined) {
      if (this.#generations.length >= MAX_GENERATIONS + this.#task.regions.length) return;
      generation = { file, header: doubles.slice(at, at + HEADER_WORDS / 2), blocks: new Map() };
      this.#generations.push(generation);
    }
    if (generation.blocks.size < MAX_LISTED_BLOCKS) generation.blocks.set(position, length);
  }

  #report(file: number, position: number, length: number, fault: BlockFault): void {
    const key = `${file}:${position}`;
    if (this.#listed.has(key)) return;
    this.badBlocks++;
    if (this.#listed.size < MAX_LISTED_BLOCKS) {
      this.#listed.set(key, { target: this.#task.regions[file].target, position, length, ...fault });
    }
  }
}
