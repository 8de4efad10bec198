// Holds a running task to its limits: `max_latency`, `latency_target`, `rate_min` and `rate_iops_min`.

import { QpairError } from '../../base/errors.js';
import { OP_NAMES, Op } from '../../base/operations.js';
import { formatDuration, formatSize } from '../../base/units.js';
import type { LatencyTarget } from '../jobs/fields/limits.js';
import { DIRECTIONS, type Direction, directionsOf, type Job } from '../jobs/job.js';
import { Count, type Meters } from '../results/meter.js';

/** As in fio, a rate is not judged for this long after the start. */
const SETTLING_NS = 2e9;
/** With `latency_run`, the next greater depth is tried again after this many good windows. */
const WINDOWS_BEFORE_RETRY = 3;

function tooSlow(op: number, latencyNs: number, option: string, limitNs: number): QpairError {
  const reason = `a ${OP_NAMES[op]} took ${formatDuration(latencyNs)}, and ${option} is ${formatDuration(limitNs)}`;
  return new QpairError('ETIMEDOUT', reason, { cure: `raise ${option}, or lighten the load` });
}

/** Finds the greatest depth that keeps to a latency: it doubles the depth until one fails, and then bisects. */
export class DepthSearch {
  depth = 1;
  /** `confirming` lasts for one window at the depth that was found, which gives the job's figures. */
  state: 'searching' | 'confirming' | 'done' = 'searching';

  readonly #target: LatencyTarget;
  readonly #maxDepth: number;
  /** The greatest depth that has kept to the target, and the least that has not. */
  #good = 0;
  #bad = Infinity;
  #goodWindows = 0;
  #windowStartNs = Number.NaN;
  #requests = 0;
  #misses = 0;

  constructor(target: LatencyTarget, maxDepth: number) {
    this.#target = target;
    this.#maxDepth = maxDepth;
  }

  /** It throws if no request may miss the target, and one does so at a depth of 1. */
  record(op: number, issuedNs: number, nowNs: number): void {
    const { latencyNs, percent, windowNs } = this.#target;
    if (Number.isNaN(this.#windowStartNs)) this.#windowStartNs = issuedNs;
    // A request from before the window was issued at another depth.
    if (issuedNs < this.#windowStartNs || this.state === 'done') return;
    const isMiss = nowNs - issuedNs > latencyNs;
    this.#requests++;
    if (isMiss) this.#misses++;
    const hasFailed = isMiss && percent === 100;
    if (hasFailed && this.depth === 1) throw tooSlow(op, nowNs - issuedNs, 'latency_target', latencyNs);
    const isOver = nowNs - this.#windowStartNs >= windowNs && this.#requests >= 2 * this.depth;
    if (!isOver && !hasFailed) return;
    if (100 * (this.#requests - this.#misses) >= percent * this.#requests) this.#pass();
    else this.#miss();
    this.#windowStartNs = nowNs;
    this.#requests = 0;
    this.#misses = 0;
  }

  /** Whether no depth has kept to the target. */
  get isUnmet(): boolean {
    return this.#good === 0 && this.#bad === 1;
  }

  #pass(): void {
    this.#good = this.depth;
    if (this.#bad <= this.depth) this.#bad = Infinity;
    if (this.#target.keepsAdjusting && this.#bad === this.depth + 1 && ++this.#goodWindows >= WINDOWS_BEFORE_RETRY) {
      this.#bad++;
      this.#goodWindows = 0;
    }
    const next = this.#bad === Infinity ? Math.min(2 * this.depth, this.#maxDepth) : (this.depth + this.#bad) >> 1;
    if (next === this.depth && !this.#target.keepsAdjusting) {
      this.state = this.state === 'searching' ? 'confirming' : 'done';
    }
    this.depth = Math.min(next, this.#maxDepth);
  }

  #miss(): void {
    this.#bad = this.depth;
    if (this.#good >= this.depth) this.#good = this.depth >> 1;
    this.#goodWindows = 0;
    this.state = 'searching';
    this.depth = Math.max(1, (this.#good + this.depth) >> 1);
  }
}

/** The limits that end a job with an error. Each check throws it. */
export class Limits {
  readonly #job: Job;
  /** Indexed by `Op`. */
  readonly #maxLatencyNs = new Float64Array(OP_NAMES.length).fill(Infinity);
  #cycle: { readonly startNs: number; readonly counts: readonly Float64Array[] } | undefined;

  static areNeeded(job: Job): boolean {
    return DIRECTIONS.some((each) => job.maxLatencyNs[each] + job.minRateBytes[each] + job.minRateIops[each] > 0);
  }

  constructor(job: Job) {
    this.#job = job;
    for (const each of DIRECTIONS) this.#maxLatencyNs[Op[each]] = job.maxLatencyNs[each] || Infinity;
  }

  checkLatency(op: number, latencyNs: number): void {
    if (latencyNs > this.#maxLatencyNs[op]) throw tooSlow(op, latencyNs, 'max_latency', this.#maxLatencyNs[op]);
  }

  /** `elapsedNs` counts from the end of the ramp. */
  checkRates(meters: Meters, elapsedNs: number): void {
    const before = this.#cycle;
    if (elapsedNs < SETTLING_NS || (before !== undefined && elapsedNs - before.startNs < this.#job.rateCycleNs)) return;
    const counts = meters.byOp.map((meter) => meter.counts.slice());
    this.#cycle = { startNs: elapsedNs, counts };
    if (before === undefined) return;
    for (const each of directionsOf(this.#job)) {
      const rateOf = (count: number) =>
        ((counts[Op[each]][count] - before.counts[Op[each]][count]) * 1e9) / (elapsedNs - before.startNs);
      this.#checkRate(each, rateOf(Count.bytes), rateOf(Count.ios));
    }
  }

  #checkRate(direction: Direction, bytes: number, ios: number): void {
    const [minBytes, minIos] = [this.#job.minRateBytes[direction], this.#job.minRateIops[direction]];
    const fell = (rate: string, option: string, limit: string) =>
      new QpairError('EIO', `${direction}s fell to ${rate} a second, and ${option} is ${limit}`, {
        cure: `lower ${option}, or lighten the load`,
      });
    if (bytes < minBytes) throw fell(formatSize(bytes), 'rate_min', formatSize(minBytes));
    if (ios < minIos) throw fell(`${Math.floor(ios)}`, 'rate_iops_min', `${minIos}`);
  }
}
