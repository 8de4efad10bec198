import { isDeepStrictEqual } from 'node:util';
import { Op } from '../../base/operations.js';
import { directionsOf } from '../jobs/job.js';
import type { Task } from '../plan/task.js';
import { Cursor } from './cursor.js';
import { mix, Random } from './random.js';

const CHANCE_SCALE = 2 ** 30;

/** Decides a task's requests: their kind, their place, and when there have been enough. */
export class RequestGenerator {
  readonly #reads: Cursor;
  /** The cursor for writes and trims. `#reads` is the same object, unless a mixed job needs two separate sequences. */
  readonly #writes: Cursor;
  readonly #seed: number;
  readonly #choices = new Random(0);
  /** A mixed job reads when a random number from 0 to `CHANCE_SCALE` is below this. It is 0 for any other job. */
  readonly #readChance: number;
  readonly #defaultOp: Op;
  #leftBytes = 0;
  #leftIos = 0;

  constructor(task: Task) {
    const { job } = task;
    const directions = directionsOf(job);
    const isMix = job.action === 'mix' && directions.length === 2;
    const shape = (direction: 'read' | 'write') => [job.blockSizes[direction], job.alignBytes[direction]];
    // As in fio, random reads and writes take their blocks from one sequence. A job that verifies gives its writes a
    // sequence of their own, because it must replay their positions to read them back.
    const together =
      job.distribution !== undefined && job.verify === 'off' && isDeepStrictEqual(shape('read'), shape('write'));
    this.#writes = new Cursor(task, directions[directions.length - 1]);
    this.#reads = isMix && !together ? new Cursor({ ...task, seed: mix(task.seed, Op.read) }, 'read') : this.#writes;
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

  setBudget(bytes: number, ios: number): void {
    this.#leftBytes = bytes;
    this.#leftIos = ios;
  }

  get exhausted(): boolean {
    return this.#leftBytes <= 0 || this.#leftIos <= 0;
  }

  choose(): Op {
    return this.#readChance !== 0 && this.#choices.int32() >>> 2 < this.#readChance ? Op.read : this.#defaultOp;
  }

  /** The next request of a kind. The cursor holds it until the next call. */
  take(op: Op): Cursor {
    const cursor = op === Op.read ? this.#reads : this.#writes;
    cursor.advance();
    this.#leftBytes -= cursor.length;
    this.#leftIos--;
    return cursor;
  }

  /** For reads of one size from one file: gives the positions of up to `max` more, and returns how many. */
  takeReads(positions: Float64Array, max: number, lengthBytes: number): number {
    let wanted = max;
    if (this.#leftIos < max || this.#leftBytes < max * lengthBytes) {
      wanted = Math.min(this.#leftIos, Math.ceil(this.#leftBytes / lengthBytes)) | 0;
    }
    const count = this.#reads.advanceMany(positions, wanted);
    this.#leftBytes -= count * lengthBytes;
    this.#leftIos -= count;
    return count;
  }
}
