import { Op } from '../../base/operations.js';
import type { Clock } from '../../base/request.js';
import type { Task } from '../plan/task.js';
import type { Slots } from '../run/slots.js';
import type { RunStatus } from '../run/status.js';
import { Logs, logPaths } from './logs.js';
import { Count, type JobFigures, type Meter, type Meters, Time } from './meter.js';

/**
 * How often a busy task samples its time series, publishes its progress and checks whether it was told to stop. A
 * series' interval must be a multiple of this.
 */
const TICK_NS = 10e6;
const { ios: IOS, bytes: BYTES, shortIos: SHORT_IOS } = Count;

/** The measured part of a task's life: it starts after the ramp, and records each request issued from then on. */
export class Timeline {
  /** Infinity until the start. */
  startNs = Infinity;
  nextTickNs = Infinity;
  readonly meters: Meters;

  readonly #task: Task;
  readonly #clock: Clock;
  readonly #status: RunStatus;
  readonly #byOp: readonly Meter[];
  readonly #reads: Meter;
  readonly #timesSubmission: boolean;
  readonly #logs: Logs | undefined;
  /**
   * Requests issued before this time are not recorded. It starts at -Infinity so that the ramp is recorded and then
   * discarded, which lets V8 optimize the recording code before the measurement begins.
   */
  #recordFromNs = -Infinity;
  #endNs = Infinity;
  #ticks = 0;

  constructor(task: Task, clock: Clock, status: RunStatus, meters: Meters) {
    this.meters = meters;
    this.#task = task;
    this.#clock = clock;
    this.#status = status;
    this.#byOp = meters.byOp;
    this.#reads = meters.byOp[Op.read];
    this.#timesSubmission = task.job.timesSubmission;
    this.#logs = logPaths(task).length > 0 ? new Logs(task) : undefined;
  }

  /** A later call discards the figures so far, and the logs carry on. */
  start(): void {
    if (this.startNs === Infinity) this.#logs?.start(this.#clock.nowNs);
    this.startNs = this.#clock.nowNs;
    this.#recordFromNs = this.startNs;
    this.#ticks = 0;
    this.meters.clear();
    // A start of 0 would stand for none, and a virtual clock begins at 0.
    this.meters.times[Time.startNs] = this.startNs || Number.MIN_VALUE;
  }

  /** Counts a submission that raised the queue depth from `before` to `after`. */
  countSubmission(before: number, after: number): void {
    if (after === before) return;
    const { depths, submitSizes } = this.meters;
    submitSizes[32 - Math.clz32(after - before - 1)]++;
    for (let depth = before + 1; depth <= after; ) {
      const power = 31 - Math.clz32(depth);
      const next = Math.min(2 << power, after + 1);
      depths[power] += next - depth;
      depth = next;
    }
  }

  countReaping(count: number): void {
    if (count > 0) this.meters.reapSizes[32 - Math.clz32(count - 1)]++;
  }

  /** Counts time that was spent reading back, in which nothing is written. */
  countChecking(sinceNs: number): void {
    const { nowNs } = this.#clock;
    this.meters.times[Time.checkingNs] += nowNs - Math.max(sinceNs, Math.min(this.startNs, nowNs));
  }

  /** Called for each request as it is issued, unless it is a plain read. */
  noteIssue(slots: Slots, slot: number): void {
    this.#logs?.issued(slots, slot);
  }

  /** Records `count` plain reads that were issued together with the one in `slot`, and have completed together. */
  recordReads(slots: Slots, slot: number, count: number, bytes: number, isShort: boolean): void {
    const issuedNs = slots.issuedNs[slot];
    if (issuedNs < this.#recordFromNs) return;
    const { counts, latency } = this.#reads;
    counts[IOS] += count;
    counts[BYTES] += count * bytes;
    if (isShort) counts[SHORT_IOS] += count;
    latency.record(this.#clock.nowNs - issuedNs, count);
  }

  record(slots: Slots, slot: number, bytes: number): void {
    const nowNs = this.#clock.nowNs;
    const issuedNs = slots.issuedNs[slot];
    if (issuedNs < this.#recordFromNs) return;
    const meter = this.#byOp[slots.ops[slot]];
    const { counts } = meter;
    const dueNs = slots.dueNs[slot];
    counts[IOS]++;
    counts[BYTES] += bytes;
    if (bytes < slots.lengths[slot]) counts[SHORT_IOS]++;
    meter.latency.record(nowNs - issuedNs);
    if (this.#timesSubmission) {
      meter.submitLatency.record(slots.submittedNs[slot] - issuedNs);
      meter.completionLatency.record(nowNs - slots.submittedNs[slot]);
    }
    if (!Number.isNaN(dueNs)) meter.dueLatency.record(Math.round(nowNs - dueNs));
    if (this.#logs !== undefined && issuedNs >= this.startNs) this.#logs.record(slots, slot, bytes, nowNs);
  }

  /** Call it once `nextTickNs` has passed, before recording anything more. */
  tick(): void {
    const { job, index, totalBytes } = this.#task;
    const elapsedNs = this.#clock.nowNs - this.startNs;
    this.#status.markSeen(index, this.#clock.nowNs);
    if (elapsedNs < 0) {
      this.nextTickNs = this.#clock.nowNs + TICK_NS;
      return;
    }
    let ios = 0;
    let bytes = 0;
    let latencyNs = 0;
    for (const meter of this.#byOp) {
      meter.sample(this.#ticks * TICK_NS);
      if (meter === this.#byOp[Op.flush] || meter.counts[IOS] === 0) continue;
      ios += meter.counts[IOS];
      bytes += meter.counts[BYTES];
      latencyNs += meter.latency.sumNs;
    }
    const moved = job.timeBased ? 0 : Math.max(bytes / totalBytes, ios / job.maxIos / job.loops);
    this.#status.post(index, ios, bytes, latencyNs, Math.min(1, Math.max(moved, elapsedNs / job.runtimeNs)), elapsedNs);
    this.#ticks = Math.floor(elapsedNs / TICK_NS);
    this.nextTickNs = this.startNs + (this.#ticks + 1) * TICK_NS;
  }

  end(): void {
    if (this.startNs === Infinity) this.meters.clear();
    this.#endNs = this.#clock.nowNs;
    this.tick();
  }

  /** Also closes the logs. */
  finish(): JobFigures {
    this.#logs?.close(this.#endNs);
    return this.meters.figures(this.#task.job, this.#endNs);
  }
}
