import { byOp, OP_NAMES, Op } from '../../base/operations.js';
import type { Clock } from '../../base/request.js';
import type { Task } from '../plan/task.js';
import type { Slots } from '../run/slots.js';
import type { RunStatus } from '../run/status.js';
import { Logs, logPaths } from './logs.js';
import { Meter } from './meter.js';
import { DEPTH_CLASSES, type JobResult } from './result.js';

/**
 * How often a busy task samples its time series, publishes its progress and checks whether it was told to stop. A
 * series' interval must be a multiple of this.
 */
const TICK_NS = 10e6;

/** The number of each operation's direction in fio's logs, which leave flushes out. */
const LOGGED_AS = byOp({ read: 0, write: 1, flush: undefined, trim: 2, writeZeroes: 1 });

export type JobFigures = Pick<JobResult, 'read' | 'write' | 'trim' | 'flush' | 'depths' | 'runtimeNs'>;

/** The measured part of a task's life: it starts after the ramp, and records each request issued from then on. */
export class Timeline {
  /** Infinity until the start. */
  startNs = Infinity;
  nextTickNs = Infinity;
  /** Time spent reading back, in which nothing is written. */
  checkingNs = 0;

  readonly #task: Task;
  readonly #clock: Clock;
  readonly #status: RunStatus;
  /** Indexed by `Op`. */
  #meters = OP_NAMES.map(() => new Meter());
  readonly #depths = new Float64Array(32);
  readonly #logs: Logs | undefined;
  /**
   * Requests issued before this time are not recorded. It starts at -Infinity so that the ramp is recorded and then
   * discarded, which lets V8 optimize the recording code before the measurement begins.
   */
  #recordFromNs = -Infinity;
  #endNs = Infinity;
  #ticks = 0;

  constructor(task: Task, clock: Clock, status: RunStatus) {
    this.#task = task;
    this.#clock = clock;
    this.#status = status;
    this.#logs = logPaths(task).length > 0 ? new Logs(task) : undefined;
  }

  start(): void {
    this.startNs = this.#clock.nowNs;
    this.#recordFromNs = this.startNs;
    this.#discard();
    this.#logs?.start();
  }

  /**
   * Adds the requests that raised the queue depth from `before` to `after` to the histogram of depths, which has a
   * bucket for each power of two.
   */
  countDepths(before: number, after: number): void {
    for (let depth = before + 1; depth <= after; ) {
      const power = 31 - Math.clz32(depth);
      const next = Math.min(2 << power, after + 1);
      this.#depths[power] += next - depth;
      depth = next;
    }
  }

  /** Records `count` plain reads that were issued together with the one in `slot`, and have completed together. */
  recordReads(slots: Slots, slot: number, count: number, bytes: number): void {
    const issuedNs = slots.issuedNs[slot];
    if (issuedNs < this.#recordFromNs) return;
    const meter = this.#meters[Op.read];
    meter.ios += count;
    meter.bytes += count * bytes;
    meter.latency.record(this.#clock.nowNs - issuedNs, count);
  }

  record(slots: Slots, slot: number, bytes: number): void {
    const nowNs = this.#clock.nowNs;
    const issuedNs = slots.issuedNs[slot];
    if (issuedNs < this.#recordFromNs) return;
    const op = slots.ops[slot];
    const meter = this.#meters[op];
    const dueNs = slots.dueNs[slot];
    meter.ios++;
    meter.bytes += bytes;
    meter.latency.record(nowNs - issuedNs);
    if (!Number.isNaN(dueNs)) meter.dueLatency.record(Math.round(nowNs - dueNs));
    if (this.#logs === undefined || issuedNs < this.startNs) return;
    const direction = LOGGED_AS[op];
    if (direction === undefined) return;
    this.#logs.record(nowNs - this.startNs, direction, nowNs - issuedNs, bytes, slots.positions[slot]);
  }

  /** Call it once `nextTickNs` has passed, before recording anything more. */
  tick(): void {
    const { job, index, loopBytes } = this.#task;
    const elapsedNs = this.#clock.nowNs - this.startNs;
    if (elapsedNs < 0) {
      this.nextTickNs = this.#clock.nowNs + TICK_NS;
      return;
    }
    let ios = 0;
    let bytes = 0;
    for (const meter of this.#meters) {
      meter.sample(this.#ticks * TICK_NS);
      ios += meter === this.#meters[Op.flush] ? 0 : meter.ios;
      bytes += meter.bytes;
    }
    const moved = job.timeBased ? 0 : Math.max(bytes / loopBytes, ios / job.maxIos) / job.loops;
    this.#status.post(index, ios, bytes, Math.min(1, Math.max(moved, elapsedNs / job.runtimeNs)));
    this.#ticks = Math.floor(elapsedNs / TICK_NS);
    this.nextTickNs = this.startNs + (this.#ticks + 1) * TICK_NS;
  }

  end(): void {
    if (this.startNs === Infinity) this.#discard();
    this.#endNs = this.#clock.nowNs;
    this.tick();
  }

  /** Also closes the logs. */
  finish(): JobFigures {
    const { job } = this.#task;
    const runtimeNs = Math.max(0, this.#endNs - this.startNs) || 0;
    const lastClass = DEPTH_CLASSES.length - 1;
    const deepest = this.#depths.subarray(lastClass).reduce((sum, count) => sum + count);
    this.#logs?.close(runtimeNs);
    return {
      runtimeNs,
      read: this.#meters[Op.read].result(job.action === 'write' ? this.checkingNs : runtimeNs),
      write: this.#meters[Op.write].result(runtimeNs - this.checkingNs),
      trim: this.#meters[Op.trim].result(runtimeNs),
      flush: this.#meters[Op.flush].latency.latencies(),
      depths: [...this.#depths.subarray(0, lastClass), deepest],
    };
  }

  #discard(): void {
    this.#meters = OP_NAMES.map(() => new Meter());
    this.#depths.fill(0);
  }
}
