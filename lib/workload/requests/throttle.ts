import { OP_NAMES, Op } from '../../base/operations.js';
import type { Clock } from '../../base/request.js';
import { DIRECTIONS, directionsOf, type Job } from '../jobs/job.js';
import { Random } from './random.js';
import { largestBytes, sizesOf, unitBytes } from './sizes.js';

export const NOT_YET = -1;
/** The longest that a request waits for the rest of its burst. */
const MAX_BURST_SPAN_NS = 100e6;

/**
 * Holds a job to its rates and its think time. The schedule is open-loop: a late request does not move the ones after
 * it, so that latency from the due time shows a stall in full.
 */
export class Throttle {
  /** When the request last admitted was due; NaN if its direction has no rate. */
  dueNs = Number.NaN;
  /** When to call `admit` again after it returned `NOT_YET`. Infinity means after the next completion. */
  wakeNs = Infinity;

  readonly #job: Job;
  readonly #clock: Clock;
  readonly #random: Random;
  readonly #isMix: boolean;
  /** `#nsPerIo`, `#nsPerByte`, `#nextDueNs`, `#burstSizes` and `#batchSpanNs` are indexed by `Op`. */
  readonly #nsPerIo: Float64Array;
  readonly #nsPerByte: Float64Array;
  readonly #nextDueNs = new Float64Array(OP_NAMES.length);
  /** How many requests a burst has. */
  readonly #burstSizes: Float64Array;
  /** How long after its first request the last one of a batch is due. */
  readonly #batchSpanNs: Float64Array;
  #leftInBatch = 0;
  #leftBeforeThinking = 0;
  /** NaN until the queue has drained for the pause. */
  #thinkingUntilNs = Number.NaN;

  static isNeeded(job: Job): boolean {
    return job.thinkNs > 0 || DIRECTIONS.some((each) => job.rateIops[each] > 0 || job.rateBytes[each] > 0);
  }

  constructor(job: Job, seed: number, clock: Clock) {
    // A trimwrite job's requests are admitted as trims, and each brings a write.
    const limits = OP_NAMES.map((name) =>
      directionsOf(job).filter((each) => each === name || job.action === 'trimwrite'),
    );
    const gaps = (rates: Job['rateIops']) =>
      Float64Array.from(limits, (each) => Math.max(0, ...each.map((one) => (rates[one] > 0 ? 1e9 / rates[one] : 0))));
    const typicalBytes = (unitBytes(...sizesOf(job)) + largestBytes(...sizesOf(job))) / 2;
    this.#job = job;
    this.#clock = clock;
    this.#random = new Random(~seed);
    this.#isMix = job.action === 'mix' && directionsOf(job).length === 2;
    this.#nsPerIo = gaps(job.rateIops);
    this.#nsPerByte = gaps(job.rateBytes);
    const wanted = job.conventions.takesRequestsSingly ? 1 : job.submitBatch || 1;
    const maxSpanNs = Math.min(MAX_BURST_SPAN_NS, job.runtimeNs / 4);
    const gapsNs = Float64Array.from(OP_NAMES, (_, op) => this.#gapNs(op, typicalBytes));
    this.#burstSizes = gapsNs.map((gapNs) => Math.min(wanted, 1 + Math.floor(maxSpanNs / gapNs)));
    this.#batchSpanNs = gapsNs.map((gapNs, op) => (this.#burstSizes[op] - 1) * gapNs);
  }

  restart(): void {
    this.#nextDueNs.fill(this.#clock.nowNs);
    this.#leftInBatch = 0;
    this.#leftBeforeThinking = this.#job.thinkNs > 0 ? this.#job.thinkBlocks : Infinity;
    this.#thinkingUntilNs = Number.NaN;
  }

  /** Goes on after a time in which the job had other work, and does not make up for that time. */
  resume(): void {
    for (const [op, dueNs] of this.#nextDueNs.entries()) this.#nextDueNs[op] = Math.max(dueNs, this.#clock.nowNs);
    this.#leftInBatch = 0;
  }

  /**
   * Returns the operation that may be issued now, or `NOT_YET`. As in fio, if the rate limit holds back `op` in a mixed
   * job, the other direction may be issued in its place.
   */
  admit(op: Op, inFlight: number): Op | typeof NOT_YET {
    if (this.#leftBeforeThinking === 0 && !this.#thinkTimeElapsed(inFlight)) return NOT_YET;
    const opposite = op === Op.read ? Op.write : Op.read;
    const other = this.#isMix ? opposite : op;
    const first = this.#nextDueNs[op] <= Math.max(this.#clock.nowNs, this.#nextDueNs[other]) ? op : other;
    if (this.#leftInBatch > 0) return first;
    this.wakeNs = this.#nextDueNs[first] + this.#batchSpanNs[first];
    if (this.wakeNs > this.#clock.nowNs) return NOT_YET;
    this.#leftInBatch = this.#burstSizes[first];
    return first;
  }

  /** Counts the request that was admitted. */
  charge(op: Op, lengthBytes: number): void {
    const gapNs = this.#gapNs(op, lengthBytes);
    this.dueNs = gapNs > 0 ? Math.min(this.#nextDueNs[op], this.#clock.nowNs) : Number.NaN;
    this.#nextDueNs[op] += this.#job.poisson ? -gapNs * Math.log1p(-this.#random.fraction()) : gapNs;
    this.#leftInBatch--;
    this.#leftBeforeThinking--;
  }

  /** How far behind its schedule the job is. */
  lagNs(): number {
    const paced = directionsOf(this.#job)
      .map((each) => Op[each])
      .filter((op) => this.#gapNs(op, 1) > 0 && (op === Op.trim || this.#job.action !== 'trimwrite'));
    return Math.max(0, ...paced.map((op) => this.#clock.nowNs - this.#nextDueNs[op] - this.#batchSpanNs[op]));
  }

  #gapNs(op: number, lengthBytes: number): number {
    return Math.max(this.#nsPerIo[op], this.#nsPerByte[op] * lengthBytes);
  }

  /** As in fio, the pause starts once nothing is in flight. */
  #thinkTimeElapsed(inFlight: number): boolean {
    if (inFlight > 0) {
      this.wakeNs = Infinity;
      return false;
    }
    if (Number.isNaN(this.#thinkingUntilNs)) this.#thinkingUntilNs = this.#clock.nowNs + this.#job.thinkNs;
    this.wakeNs = this.#thinkingUntilNs;
    if (this.wakeNs > this.#clock.nowNs) return false;
    this.#thinkingUntilNs = Number.NaN;
    this.#leftBeforeThinking = this.#job.thinkBlocks;
    return true;
  }
}
