import { Histogram } from '../../base/histogram.js';
import { OP_NAMES, Op } from '../../base/operations.js';
import type { Job } from '../jobs/job.js';
import { BATCH_CLASSES, DEPTH_CLASSES, type DirectionResult, type JobResult } from './result.js';
import { SeriesRecorder } from './series.js';

export const Count = { ios: 0, bytes: 1, shortIos: 2, sampledIos: 3, sampledBytes: 4 } as const;
export const Time = { startNs: 0, checkingNs: 1 } as const;
/** A histogram of counts has a bucket for each power of two. */
const POWERS = 32;

type Take = (doubles: number) => Float64Array;

/** What is measured of one kind of request. */
export class Meter {
  /** Indexed by `Count`. */
  readonly counts: Float64Array;
  readonly latency: Histogram;
  readonly dueLatency: Histogram;
  /** These two are recorded only if submission is timed. */
  readonly submitLatency: Histogram;
  readonly completionLatency: Histogram;
  readonly #series: SeriesRecorder;

  constructor(take: Take) {
    this.counts = take(Object.keys(Count).length);
    this.latency = new Histogram(take(Histogram.DOUBLES));
    this.dueLatency = new Histogram(take(Histogram.DOUBLES));
    this.submitLatency = new Histogram(take(Histogram.DOUBLES));
    this.completionLatency = new Histogram(take(Histogram.DOUBLES));
    this.#series = new SeriesRecorder(take(SeriesRecorder.DOUBLES));
  }

  /** Adds what has completed since the last sample to the series, at `elapsedNs`. */
  sample(elapsedNs: number): void {
    const { counts } = this;
    if (counts[Count.ios] === 0) return;
    const [ios, bytes] = [counts[Count.ios], counts[Count.bytes]];
    this.#series.add(elapsedNs, ios - counts[Count.sampledIos], bytes - counts[Count.sampledBytes]);
    counts[Count.sampledIos] = ios;
    counts[Count.sampledBytes] = bytes;
  }

  clear(): void {
    if (this.counts[Count.ios] === 0) return;
    this.counts.fill(0);
    for (const part of [this.latency, this.dueLatency, this.submitLatency, this.completionLatency, this.#series]) {
      part.clear();
    }
  }

  result(runtimeNs: number): DirectionResult {
    const [latency, submitLatency] = [this.latency.latencies(), this.submitLatency.latencies()];
    const { intervalNs, ios, bytes } = this.#series;
    return {
      bytes: this.counts[Count.bytes],
      shortIos: this.counts[Count.shortIos],
      runtimeNs: latency.count > 0 ? runtimeNs : 0,
      latency,
      submitLatency,
      completionLatency: submitLatency.count > 0 ? this.completionLatency.latencies() : latency,
      dueLatency: this.dueLatency.latencies(),
      series: { intervalNs, ios, bytes },
    };
  }
}

export type JobFigures = Pick<
  JobResult,
  'read' | 'write' | 'trim' | 'flush' | 'depths' | 'submitSizes' | 'reapSizes' | 'runtimeNs'
>;

/** The buckets of `powers` as classes, of which the last takes all that remain. */
function classesOf(powers: Float64Array, count: number): number[] {
  return [...powers.subarray(0, count - 1), powers.subarray(count - 1).reduce((sum, each) => sum + each)];
}

/**
 * All that a task measures. It lies in shared memory, so that the main thread can report on a task that is still
 * running, or whose thread is blocked for good. Pages that a task never uses take no memory.
 */
export class Meters {
  /** Indexed by `Op`. */
  readonly byOp: readonly Meter[];
  /** Indexed by `Time`. The start is 0 until the ramp has ended. */
  readonly times: Float64Array;
  /** Bucket i counts the requests that were issued at a depth from 2^i. */
  readonly depths: Float64Array;
  /** Bucket i counts the calls for more than 2^(i-1) requests and at most 2^i. */
  readonly submitSizes: Float64Array;
  readonly reapSizes: Float64Array;

  static allocate(): SharedArrayBuffer {
    const perMeter = Object.keys(Count).length + 4 * Histogram.DOUBLES + SeriesRecorder.DOUBLES;
    return new SharedArrayBuffer(8 * (OP_NAMES.length * perMeter + Object.keys(Time).length + 3 * POWERS));
  }

  constructor(memory = Meters.allocate()) {
    let used = 0;
    const take: Take = (doubles) => {
      used += doubles;
      return new Float64Array(memory, 8 * (used - doubles), doubles);
    };
    this.times = take(Object.keys(Time).length);
    this.depths = take(POWERS);
    this.submitSizes = take(POWERS);
    this.reapSizes = take(POWERS);
    this.byOp = OP_NAMES.map(() => new Meter(take));
  }

  clear(): void {
    for (const meter of this.byOp) meter.clear();
    for (const counts of [this.times, this.depths, this.submitSizes, this.reapSizes]) counts.fill(0);
  }

  /** The figures up to the time `endNs`. */
  figures(job: Job, endNs: number): JobFigures {
    const [startNs, checkingNs] = this.times;
    const runtimeNs = startNs === 0 ? 0 : Math.max(0, endNs - startNs);
    // With a backlog, blocks are read back among the writes, and not in a time of their own.
    const readsApart = job.action === 'write' && job.verifyBacklog === undefined && checkingNs > 0;
    const batches = (powers: Float64Array) => {
      const [one, two, ...rest] = classesOf(powers, BATCH_CLASSES.length + 1);
      return [0, one + two + rest[0], ...rest.slice(1)];
    };
    return {
      runtimeNs,
      read: this.byOp[Op.read].result(readsApart ? checkingNs : runtimeNs),
      write: this.byOp[Op.write].result(runtimeNs - checkingNs),
      trim: this.byOp[Op.trim].result(runtimeNs),
      flush: this.byOp[Op.flush].latency.latencies(),
      depths: classesOf(this.depths, DEPTH_CLASSES.length),
      submitSizes: batches(this.submitSizes),
      reapSizes: batches(this.reapSizes),
    };
  }
}
