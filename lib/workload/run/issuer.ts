import { constants } from 'node:os';
import { errnoOf, explain, type Failure, failureOf, messageOf, type QpairError } from '../../base/errors.js';
import { Op } from '../../base/operations.js';
import { nowNs } from '../../base/system.js';
import { formatDuration } from '../../base/units.js';
import type { Job } from '../jobs/job.js';
import type { Task } from '../plan/task.js';
import type { JobFigures, Meters } from '../results/meter.js';
import type { JobResult } from '../results/result.js';
import { Timeline } from '../results/timeline.js';
import { discardState, saveState } from '../verify/state.js';
import { Verifier, verificationFailure } from '../verify/verifier.js';
import { Course } from './course.js';
import { Feeder } from './feeder.js';
import { DepthSearch, Limits } from './limits.js';
import type { SenderContext } from './sender.js';
import { Slots } from './slots.js';
import type { RunStatus } from './status.js';

/** The time as of the last `read()`, which a driver calls once for a batch. */
export class CachedClock {
  nowNs = Number.NaN;

  read(): void {
    this.nowNs = nowNs();
  }
}

/** What an issuer is given by the thread that runs it. */
export interface IssuerContext extends SenderContext {
  readonly clock: CachedClock;
  readonly status: RunStatus;
  readonly meters: Meters;
  readonly epoch: number;
  readonly submitBatch: number;
  onMeasuring(): void;
  /** It also reads the clock, so that the time that it takes is in no request's latency. */
  readonly dropCaches: () => void;
}

export type TaskOutcome = JobFigures &
  Pick<JobResult, 'verification' | 'error' | 'forgiven' | 'latencyDepth' | 'wasStopped' | 'warnings'>;

/**
 * Runs one task: it keeps the queue at the job's depth, and takes in the completions and the errors. `Course` leads the
 * task through its phases, `Feeder` picks and sends the requests, and `Timeline` measures them.
 *
 * An issuer is a state machine that never waits for I/O, so `BatchDriver` and `PromiseDriver` can both drive it. A
 * driver calls `start` once. Until `finished` is set, it then calls `issue`, waits for a completion or for `wakeNs`,
 * and reports each completion with `complete`, `completeAll` or `reject`. At the end, `finish` returns the results.
 */
export class Issuer {
  readonly firstSlot: number;
  readonly depth: number;
  readonly job: Job;
  finished = false;
  /** After `issue`: when to call it again even if nothing completes. */
  wakeNs = Infinity;

  readonly #task: Task;
  readonly #context: IssuerContext;
  readonly #clock: CachedClock;
  readonly #slots: Slots;
  readonly #timeline: Timeline;
  readonly #verifier: Verifier | undefined;
  readonly #feeder: Feeder;
  readonly #course: Course;
  readonly #limits: Limits | undefined;
  readonly #search: DepthSearch | undefined;
  /** The depth in force, which only `latency_target` changes. */
  #limit: number;
  /** A full queue is refilled once no more than `#refillDepth` requests are in flight. */
  #full = false;
  #refillDepth: number;
  /** How many requests the last `issue` sent. */
  #issued = 0;
  /** The earlier of the next milestone and the next tick, so that the hot path has only one deadline to test. */
  #nextCheckNs = -Infinity;
  #error: QpairError | undefined;
  #forgiven: { count: number; readonly first: Failure } | undefined;

  constructor(task: Task, context: IssuerContext) {
    const { job } = task;
    this.firstSlot = context.firstSlot;
    this.depth = job.depth;
    this.job = job;
    this.#task = task;
    this.#context = context;
    this.#clock = context.clock;
    this.#slots = new Slots(job.depth);
    this.#timeline = new Timeline(task, context.clock, context.status, context.meters);
    this.#verifier = job.verify === 'off' ? undefined : new Verifier(task, context.epoch);
    if (job.savesVerifyState && !job.createOnly) discardState(task);
    this.#feeder = new Feeder(task, context, this.#slots, this.#timeline, this.#verifier);
    this.#course = new Course(task, context, this.#feeder, this.#timeline, this.#verifier);
    this.#limits = Limits.areNeeded(job) ? new Limits(job) : undefined;
    this.#search = job.latencyTarget && new DepthSearch(job.latencyTarget, job.depth);
    this.#limit = this.#search?.depth ?? job.depth;
    this.#refillDepth = Math.max(0, this.#limit - job.completeBatch);
  }

  start(): void {
    this.#course.start();
  }

  /** After `issue`: how many completions it needs before it can go on. */
  get minCompletions(): number {
    return this.#full ? Math.max(1, this.#slots.inFlight - this.#refillDepth) : 1;
  }

  /**
   * Issues at most one batch of requests. Returns true if the driver should submit that batch and call again at once,
   * without waiting for a completion.
   */
  issue(): boolean {
    const slots = this.#slots;
    if (this.#clock.nowNs >= this.#nextCheckNs) this.#checkClock();
    this.wakeNs = Infinity;
    if (this.#full && slots.inFlight > this.#refillDepth) return false;
    const before = slots.inFlight;
    const limit = Math.min(this.#limit, before + this.#context.submitBatch);
    try {
      while (slots.inFlight < limit && this.#feeder.feed(limit - slots.inFlight));
    } catch (error) {
      this.#fail(error);
    }
    this.#issued = slots.inFlight - before;
    this.#timeline.countSubmission(before, slots.inFlight);
    this.#full = slots.inFlight >= this.#limit;
    return slots.inFlight < limit ? this.#pause() : !this.#full;
  }

  /** Whether the last `issue` sent requests that `markSubmitted` has not yet been told of. */
  get hasIssued(): boolean {
    return this.#issued > 0;
  }

  /** Notes that the requests of the last `issue` have been submitted. Call it before reporting any completion. */
  markSubmitted(): void {
    const { free, inFlight, submittedNs } = this.#slots;
    for (; this.#issued > 0; this.#issued--) submittedNs[free[inFlight - this.#issued]] = this.#clock.nowNs;
  }

  /** Records a request that has succeeded, and frees its slot. `slot` is relative to `firstSlot`. */
  complete(slot: number, bytes: number): void {
    const slots = this.#slots;
    if (this.#clock.nowNs >= this.#nextCheckNs) this.#checkClock();
    slots.release(slot);
    this.#timeline.record(slots, slot, bytes);
    if (!this.#feeder.isUnattended) this.#attendTo(slot, bytes);
  }

  /**
   * Does what `complete` does for the first `count` slots in `completed`. `results` has the bytes that each request
   * transferred.
   */
  completeAll(completed: Int32Array, results: Int32Array, count: number): void {
    const { plainBytes } = this.#feeder;
    this.#timeline.countReaping(count);
    if (plainBytes === 0) {
      for (let index = 0; index < count; index++) this.complete(completed[index], results[index]);
      return;
    }
    if (this.#clock.nowNs >= this.#nextCheckNs) this.#checkClock();
    const slots = this.#slots;
    const { free, issuedNs } = slots;
    const inFlight = slots.inFlight - count;
    slots.inFlight = inFlight;
    for (let first = 0, end = 0; first < count; first = end) {
      const timeNs = issuedNs[completed[first]];
      const bytes = results[first];
      do free[inFlight + end] = completed[end];
      while (++end < count && issuedNs[completed[end]] === timeNs && results[end] === bytes);
      this.#timeline.recordReads(slots, completed[first], end - first, bytes, bytes < plainBytes);
    }
  }

  /** A request failed. That ends the task, unless the job forgives the error. */
  reject(slot: number, error: unknown): void {
    const { ops, files, positions } = this.#slots;
    const failure = failureOf(explain(error, `job ${this.job.name}`));
    const errno = errnoOf(failure.code) ?? constants.errno.EIO;
    this.#slots.release(slot);
    if (ops[slot] === Op.write) this.#verifier?.noteFailedWrite(files[slot], positions[slot]);
    if (this.job.fillsDevice && (failure.code === 'ENOSPC' || failure.code === 'EDQUOT')) {
      this.#course.endEarly(false);
    } else if (this.job.forgivenErrors[ops[slot] === Op.read ? 'read' : 'write'].includes(errno)) {
      this.#forgiven ??= { count: 0, first: failure };
      this.#forgiven.count++;
    } else {
      this.#fail(error);
    }
  }

  finish(): TaskOutcome {
    const figures = this.#timeline.finish();
    const verification = this.#verifier?.finish();
    const mismatch = verification && verificationFailure(verification);
    const forgivesMismatch = mismatch !== undefined && this.#forgivesBadBlocks();
    const failedBlocks = forgivesMismatch && verification ? verification.badBlocks + verification.unwrittenBlocks : 0;
    const count = (this.#forgiven?.count ?? 0) + failedBlocks;
    const first = this.#forgiven?.first ?? mismatch;
    const stateWarnings = this.#saveState();
    return {
      ...figures,
      verification,
      error: this.#error ? failureOf(this.#error) : forgivesMismatch ? undefined : mismatch,
      forgiven: count > 0 && first !== undefined ? { count, first } : undefined,
      latencyDepth: this.#limit,
      wasStopped: this.#course.isStopped,
      warnings: [...this.#warnings(figures.runtimeNs), ...(this.#verifier?.warnings ?? []), ...stateWarnings],
    };
  }

  /** Returns its warnings. A state that cannot be saved fails only a job that asked for it by name. */
  #saveState(): string[] {
    if (!this.job.savesVerifyState || this.#verifier === undefined || this.#timeline.startNs === Infinity) return [];
    try {
      saveState(this.#task, this.#context.epoch, this.#course.writeProgress, this.#verifier.failedWrites);
    } catch (error) {
      if (!('verify_state_save' in this.job.options)) return [messageOf(error)];
      this.#fail(error);
    }
    return [];
  }

  #forgivesBadBlocks(): boolean {
    return this.job.forgivenErrors.verify.includes(constants.errno.EILSEQ);
  }

  *#warnings(runtimeNs: number): Generator<string> {
    const { lagNs, uncheckedWrites } = this.#course;
    if (lagNs > Math.max(50e6, runtimeNs / 20)) {
      yield `the job ended ${formatDuration(lagNs)} behind its rate; raise iodepth or lower the rate`;
    }
    if (uncheckedWrites > 0) {
      yield `${uncheckedWrites} blocks were not read back, because the run time was over; use verify_backlog`;
    }
    if (this.#forgiven !== undefined) {
      yield `the job carried on after ${this.#forgiven.count} failed requests; the first: ${this.#forgiven.first.cause}`;
    }
    if (this.#search?.isUnmet) yield 'latency_target was not met even at a depth of 1';
    else if (this.#search?.state === 'searching' && !this.job.latencyTarget?.keepsAdjusting) {
      yield 'the job ended before latency_target had settled on a depth; give it more time or more I/O';
    }
  }

  #attendTo(slot: number, bytes: number): void {
    this.#feeder.complete(slot, bytes);
    if (this.#verifier?.badBlocks && this.job.verifyFatal) this.#course.stop(false);
    if (this.#limits !== undefined || this.#search !== undefined) this.#judge(slot);
  }

  #judge(slot: number): void {
    const [op, issuedNs] = [this.#slots.ops[slot], this.#slots.issuedNs[slot]];
    const search = this.#search;
    if (issuedNs < this.#timeline.startNs || op === Op.flush) return;
    const before = search?.state;
    try {
      this.#limits?.checkLatency(op, this.#clock.nowNs - issuedNs);
      search?.record(op, issuedNs, this.#clock.nowNs);
    } catch (error) {
      this.#fail(error);
    }
    if (search === undefined) return;
    this.#limit = search.depth;
    this.#refillDepth = Math.max(0, this.#limit - this.job.completeBatch);
    if (search.state !== before && search.state === 'confirming') this.#timeline.start();
    if (search.state !== before && search.state === 'done') this.#course.endEarly(false);
  }

  /** There is room in the queue, but nothing to issue now. Returns what `issue` does. */
  #pause(): boolean {
    const course = this.#course;
    if (this.finished) return false;
    if (!this.#feeder.isEmpty) this.wakeNs = Math.min(this.#feeder.wakeNs, course.milestoneNs);
    else if (course.phase === 'idle' && !course.isStopped) this.wakeNs = course.milestoneNs;
    else if (this.#slots.inFlight === 0) this.#nextPhase();
    return this.#slots.inFlight === 0 && this.wakeNs === Infinity && !this.finished;
  }

  #nextPhase(): void {
    this.#course.nextPhase();
    if (this.#course.phase !== 'finished') return;
    const { index, endsWith } = this.#task;
    const { exitAll, createOnly } = this.job;
    const { status } = this.#context;
    this.finished = true;
    this.#nextCheckNs = Infinity;
    this.#timeline.end();
    status.markFinished(index);
    const failed = this.#error !== undefined || ((this.#verifier?.badBlocks ?? 0) > 0 && !this.#forgivesBadBlocks());
    // A task that was told to stop does not pass that on, or one group's end could reach the others.
    const isOwnEnd = !status.isStopped(index) && !createOnly;
    if ((exitAll === 'always' && isOwnEnd) || (exitAll !== 'never' && failed)) status.stop(...endsWith);
  }

  #checkClock(): void {
    const course = this.#course;
    const timeline = this.#timeline;
    if (!course.isStopped && this.#context.status.isStopped(this.#task.index)) course.stop(false);
    if (this.#clock.nowNs >= course.milestoneNs) course.passMilestone();
    timeline.tick();
    try {
      if (course.phase === 'load' && !this.#feeder.isEmpty) {
        this.#limits?.checkRates(timeline.meters, this.#clock.nowNs - timeline.startNs);
      }
    } catch (error) {
      this.#fail(error);
    }
    this.#nextCheckNs = Math.min(timeline.nextTickNs, course.milestoneNs);
  }

  #fail(error: unknown): void {
    this.#error ??= explain(error, `job ${this.job.name}`);
    this.#course.stop(true);
  }
}
