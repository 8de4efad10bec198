import { isDeepStrictEqual } from 'node:util';
import { Op } from '../../base/operations.js';
import { type Direction, directionsOf } from '../jobs/job.js';
import type { Task } from '../plan/task.js';
import { Cursor, type Places } from './cursor.js';
import { mix, Random } from './random.js';
import { Walker } from './walker.js';

const CHANCE_SCALE = 2 ** 30;

function placesOf(task: Task, direction: Direction): Places {
  return Walker.isNeeded(task.job, direction) ? new Walker(task, direction) : new Cursor(task, direction);
}

/** Decides a task's requests: their kind, their place, and when there have been enough. */
export class RequestGenerator {
  /** What is left of the budget. The last request may take the bytes below 0. */
  leftBytes = 0;
  leftIos = 0;
  /** Set once a pattern has run off the end of its files, which ends the pass before its budget is spent. */
  hasEnded = false;

  readonly #reads: Places;
  /** The places of writes and trims. `#reads` is the same object, unless a mixed job needs two separate sequences. */
  readonly #writes: Places;
  readonly #seed: number;
  readonly #choices = new Random(0);
  /** A mixed job reads when a random number from 0 to `CHANCE_SCALE` is below this. It is 0 for any other job. */
  readonly #readChance: number;
  readonly #defaultOp: Op;

  /** `onLap` is called whenever the requests have been through all their files, and start again within a pass. */
  constructor(task: Task, onLap: () => void) {
    const { job } = task;
    const directions = directionsOf(job);
    const isMix = job.action === 'mix' && directions.length === 2;
    const shape = (direction: 'read' | 'write') => [job.blockSizes[direction], job.alignBytes[direction]];
    // As in fio, random reads and writes take their blocks from one sequence. A job that verifies gives its writes a
    // sequence of their own, because it must replay their positions to read them back.
    const together =
      job.distribution !== undefined &&
      job.verify === 'off' &&
      isDeepStrictEqual(shape('read'), shape('write')) &&
      job.distribution.kind !== 'zoned' &&
      !directions.some((each) => Walker.isNeeded(job, each));
    this.#writes = placesOf(task, directions[directions.length - 1]);
    this.#reads = isMix && !together ? placesOf({ ...task, seed: mix(task.seed, Op.read) }, 'read') : this.#writes;
    this.#reads.onLap = onLap;
    this.#writes.onLap = onLap;
    this.#seed = task.seed;
    this.#readChance = isMix ? Math.round(job.readShare * CHANCE_SCALE) : 0;
    this.#defaultOp = isMix ? Op.write : Op[directions[0]];
  }

  /** Goes back to the start of a pass. */
  restart(pass: number): void {
    this.#reads.restart(pass);
    this.#writes.restart(pass);
    this.#choices.seed(this.#seed, pass, 1);
  }

  /** With `isEndless`, a pattern that runs off the end of its files starts again. */
  setBudget(bytes: number, ios: number, isEndless = bytes === Infinity): void {
    this.leftBytes = bytes;
    this.leftIos = ios;
    this.hasEnded = false;
    this.#reads.isEndless = isEndless;
    this.#writes.isEndless = isEndless;
  }

  get exhausted(): boolean {
    return this.leftBytes <= 0 || this.leftIos <= 0 || this.hasEnded;
  }

  choose(): Op {
    return this.#readChance !== 0 && this.#choices.int32() >>> 2 < this.#readChance ? Op.read : this.#defaultOp;
  }

  /** The next request of a kind, which stays valid until the next call. It is undefined if the pass has ended. */
  take(op: Op): Places | undefined {
    const places = op === Op.read ? this.#reads : this.#writes;
    if (!places.advance()) {
      this.hasEnded = true;
      return undefined;
    }
    this.leftBytes -= places.length;
    this.leftIos--;
    return places;
  }

  /** For reads of one size from one file, by a `Cursor`: gives the positions of up to `max` more, and returns how many. */
  takeReads(positions: Float64Array, max: number, lengthBytes: number): number {
    let wanted = max;
    if (this.leftIos < max || this.leftBytes < max * lengthBytes) {
      wanted = Math.min(this.leftIos, Math.ceil(this.leftBytes / lengthBytes)) | 0;
    }
    const count = (this.#reads as Cursor).advanceMany(positions, wanted);
    this.leftBytes -= count * lengthBytes;
    this.leftIos -= count;
    return count;
  }
}
