import { explain, failureOf, type QpairError } from '../../base/errors.js';
import { Op } from '../../base/operations.js';
import { nowNs } from '../../base/system.js';
import { formatDuration } from '../../base/units.js';
import { directionsOf, type Job } from '../jobs/job.js';
import type { Task } from '../plan/task.js';
import { RequestGenerator } from '../requests/generator.js';
import { largestBytes, unitBytes } from '../requests/sizes.js';
import { NOT_YET, Throttle } from '../requests/throttle.js';
import { Verifier } from '../requests/verify.js';
import { logPaths } from '../results/logs.js';
import type { JobResult } from '../results/result.js';
import { type JobFigures, Timeline } from '../results/timeline.js';
import { type RequestExtent, Sender, type SenderContext } from './sender.js';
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
  readonly epoch: number;
  readonly submitBatch: number;
  onMeasuring(): void;
  dropCaches(): void;
}

/**
 * What an issuer is doing: waiting out the start delay (`idle`), issuing the job's workload (`load`), flushing its
 * files (`flush`), or reading back to verify (`check`). Every request of a phase completes before the next phase
 * begins.
 */
const Phase = { idle: 0, load: 1, flush: 2, check: 3 } as const;
type Phase = (typeof Phase)[keyof typeof Phase];

/** A request that must follow others: a flush, or the write after a trim. */
interface FollowUp extends RequestExtent {
  readonly op: Op;
}

/**
 * The request size of a job that does only plain reads, or 0 for any other job. Plain reads have one size and one file,
 * and no verification, throttle or log, so they can be issued and recorded in bulk.
 */
function plainReadBytes(task: Task): number {
  const { job } = task;
  const sizes = job.blockSizes.read;
  const simple = job.action === 'read' && task.regions.length === 1 && unitBytes(sizes) === largestBytes(sizes);
  const unwatched = job.verify === 'off' && !Throttle.isNeeded(job) && logPaths(task).length === 0;
  return simple && unwatched ? largestBytes(sizes) | 0 : 0;
}

/**
 * Runs one task: it decides when to issue each request, keeps the queue at the job's depth, and records the
 * completions. `RequestGenerator` picks the requests, `Throttle` paces them, `Sender` hands them to the disks, and
 * `Timeline` measures them.
 *
 * An issuer is a state machine that never waits for I/O, so `BatchDriver` and `PromiseDriver` can both drive it. A
 * driver calls `start` once. Until `finished` is set, it then calls `issue`, waits for a completion or for `wakeNs`,
 * and reports each completion with `complete`, `completeAll` or `reject`. At the end, `finish` returns the results.
 *
 * Two things move a task on. `#phases` gives the order of its phases over all passes, and `#passMilestone` acts on the
 * ends of the start delay, the ramp and the run time.
 */
export class Issuer {
  readonly firstSlot: number;
  readonly depth: number;
  finished = false;
  /** After `issue`: when to call it again even if nothing completes. */
  wakeNs = Infinity;

  readonly #task: Task;
  readonly #job: Job;
  readonly #context: IssuerContext;
  readonly #clock: CachedClock;
  readonly #slots: Slots;
  readonly #source: RequestGenerator;
  readonly #sender: Sender;
  readonly #timeline: Timeline;
  readonly #throttle: Throttle | undefined;
  readonly #verifier: Verifier | undefined;
  readonly #plainBytes: number;
  readonly #plainPositions: Float64Array;
  readonly #followUps: FollowUp[] = [];
  readonly #writesSinceFlush: Float64Array;
  readonly #phaseSequence = this.#phases();
  #phase: Phase = Phase.idle;
  /** Whether the reads in flight are to be verified. */
  #checking = false;
  /** A full queue is refilled once no more than `#refillDepth` requests are in flight. */
  #full = false;
  readonly #refillDepth: number;
  #writesInPass = 0;
  /** The end of the start delay, of the ramp or of the run time, whichever is next. */
  #milestoneNs = Infinity;
  /** The earlier of `#milestoneNs` and the timeline's next tick, so that the hot path has only one deadline to test. */
  #nextCheckNs = -Infinity;
  #stopped = false;
  #timeIsUp = false;
  #lagNs = 0;
  #error: QpairError | undefined;

  constructor(task: Task, context: IssuerContext) {
    const { job } = task;
    this.firstSlot = context.firstSlot;
    this.depth = job.depth;
    this.#task = task;
    this.#job = job;
    this.#context = context;
    this.#clock = context.clock;
    this.#slots = new Slots(job.depth);
    this.#source = new RequestGenerator(task);
    this.#timeline = new Timeline(task, context.clock, context.status);
    this.#throttle = Throttle.isNeeded(job) ? new Throttle(job, task.seed, context.clock) : undefined;
    this.#verifier = job.verify === 'off' ? undefined : new Verifier(task, context.epoch);
    this.#sender = new Sender(job, context, this.#slots, this.#verifier);
    this.#plainBytes = plainReadBytes(task);
    this.#plainPositions = new Float64Array(job.depth);
    this.#writesSinceFlush = new Float64Array(task.regions.length);
    this.#refillDepth = job.depth - job.completeBatch;
  }

  start(): void {
    this.#milestoneNs = this.#clock.nowNs + this.#job.startDelayNs;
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
    const limit = Math.min(this.depth, before + this.#context.submitBatch);
    try {
      while (slots.inFlight < limit && this.#issueNext(limit));
    } catch (error) {
      this.#fail(error);
    }
    this.#timeline.countDepths(before, slots.inFlight);
    this.#full = slots.inFlight === this.depth;
    return slots.inFlight < limit ? this.#pause() : !this.#full;
  }

  /** Records a request that has succeeded, and frees its slot. `slot` is relative to `firstSlot`. */
  complete(slot: number, bytes: number): void {
    const slots = this.#slots;
    if (this.#clock.nowNs >= this.#nextCheckNs) this.#checkClock();
    slots.release(slot);
    this.#timeline.record(slots, slot, bytes);
    if (this.#checking) this.#check(slot, bytes);
    else if (slots.ops[slot] === Op.trim && this.#job.action === 'trimwrite' && !this.#stopped) {
      this.#followUps.push({ op: Op.write, file: slots.files[slot], position: slots.positions[slot], length: bytes });
    }
  }

  /**
   * Does what `complete` does for the first `count` slots in `completed`. `results` has the bytes that each request
   * transferred.
   */
  completeAll(completed: Int32Array, results: Int32Array, count: number): void {
    if (this.#plainBytes === 0) {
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
      this.#timeline.recordReads(slots, completed[first], end - first, bytes);
    }
  }

  /** A request failed: it ends the task. */
  reject(slot: number, error: unknown): void {
    this.#slots.release(slot);
    this.#fail(error);
  }

  finish(): JobFigures & Pick<JobResult, 'verification' | 'error' | 'warnings'> {
    const measurements = this.#timeline.finish();
    const verification = this.#verifier?.finish();
    const bad = verification?.listed[0];
    const mismatch = bad && {
      code: 'EILSEQ',
      cause: `verify: the block at ${bad.position} of ${bad.target} is ${bad.kind}: ${bad.detail}`,
      cure: null,
    };
    const behind = this.#lagNs > Math.max(50e6, measurements.runtimeNs / 20);
    return {
      ...measurements,
      verification,
      error: this.#error ? failureOf(this.#error) : mismatch,
      warnings: behind
        ? [`the job ended ${formatDuration(this.#lagNs)} behind its rate; raise iodepth or lower the rate`]
        : [],
    };
  }

  /** Issues one request or more, up to a depth of `limit`. Returns false if it has none to issue now. */
  #issueNext(limit: number): boolean {
    const source = this.#source;
    const followUp = this.#followUps.length > 0 ? this.#followUps.shift() : undefined;
    if (followUp !== undefined) {
      this.#send(followUp.op, followUp);
    } else if (source.exhausted) {
      return false;
    } else if (this.#plainBytes > 0) {
      const count = source.takeReads(this.#plainPositions, limit - this.#slots.inFlight, this.#plainBytes);
      this.#sender.sendReads(this.#plainPositions, count, this.#plainBytes);
    } else if (this.#phase === Phase.check) {
      // The check phase reads back each block that the pass wrote, by replaying the same sequence. With verify_only, it
      // also replays the choices between reading and writing, and skips the reads.
      const op = this.#job.verify === 'only' ? source.choose() : Op.write;
      const place = source.take(op);
      if (op === Op.write) this.#sender.send(Op.read, place);
    } else {
      return this.#issueChosen(source.choose());
    }
    return true;
  }

  #issueChosen(choice: Op): boolean {
    const throttle = this.#throttle;
    const op = throttle === undefined ? choice : throttle.admit(choice, this.#slots.inFlight);
    if (op === NOT_YET) return false;
    const place = this.#source.take(op);
    const slot = this.#send(op, place);
    if (throttle !== undefined) {
      throttle.charge(op, place.length);
      this.#slots.dueNs[slot] = throttle.dueNs;
    }
    return true;
  }

  #send(op: Op, place: RequestExtent): number {
    const slot = this.#sender.send(op, place);
    if (op !== Op.write) return slot;
    this.#writesInPass++;
    if (++this.#writesSinceFlush[place.file] === Math.min(...this.#job.flushEvery)) {
      this.#writesSinceFlush[place.file] = 0;
      // As in fio, no flush follows a loop's last write.
      if (!this.#source.exhausted) this.#queueFlush(place.file);
    }
    return slot;
  }

  #queueFlush(file: number): void {
    this.#followUps.push({ op: Op.flush, file, position: 0, length: 0 });
  }

  #check(slot: number, bytes: number): void {
    this.#sender.check(slot, bytes);
    if (this.#job.verifyFatal && this.#verifier?.badBlocks) this.#stop();
  }

  /** There is room in the queue, but nothing to issue now. Returns what `issue` does. */
  #pause(): boolean {
    if (this.finished) return false;
    if (!this.#source.exhausted) this.wakeNs = Math.min(this.#throttle?.wakeNs ?? Infinity, this.#milestoneNs);
    else if (this.#phase === Phase.idle && !this.#stopped) this.wakeNs = this.#milestoneNs;
    else if (this.#slots.inFlight === 0) this.#nextPhase();
    return this.#slots.inFlight === 0 && this.wakeNs === Infinity && !this.finished;
  }

  #nextPhase(): void {
    const next = this.#phaseSequence.next();
    if (!next.done) {
      this.#phase = next.value;
      return;
    }
    this.finished = true;
    this.#nextCheckNs = Infinity;
    this.#timeline.end();
    const { exitAll } = this.#job;
    const failed = this.#error !== undefined || (this.#verifier?.badBlocks ?? 0) > 0;
    if (exitAll === 'always' || (exitAll === 'error' && failed)) this.#context.status.stop(this.#task.group);
  }

  *#phases(): Generator<Phase> {
    const job = this.#job;
    const writes = directionsOf(job).includes('write');
    for (let pass = 0; (pass < job.loops || job.timeBased) && !this.#stopped && !this.#timeIsUp; pass++) {
      if (this.#verifier !== undefined) this.#verifier.pass = pass;
      this.#checking = job.verify !== 'off' && !writes;
      this.#source.restart(pass);
      this.#beginLoad();
      if (job.verify === 'only' && writes) {
        yield* this.#readBack();
        continue;
      }
      yield Phase.load;
      if (job.verify !== 'on' || !writes || this.#stopped) continue;
      yield* this.#flushAll();
      if (this.#stopped) break;
      this.#source.restart(pass);
      this.#source.setBudget(Infinity, this.#writesInPass);
      yield* this.#readBack();
    }
    if (job.endFlush && job.action !== 'read' && job.verify !== 'only' && this.#error === undefined) {
      yield* this.#flushAll();
    }
  }

  #beginLoad(): void {
    const job = this.#job;
    const endless = this.#timeline.startNs === Infinity || (job.timeBased && job.verify !== 'on');
    this.#source.setBudget(endless ? Infinity : this.#task.loopBytes, endless ? Infinity : job.maxIos);
    this.#throttle?.restart();
    this.#writesInPass = 0;
  }

  *#flushAll(): Generator<Phase> {
    this.#checking = false;
    for (const file of this.#task.regions.keys()) this.#queueFlush(file);
    yield Phase.flush;
  }

  *#readBack(): Generator<Phase> {
    this.#context.dropCaches();
    this.#clock.read();
    const startNs = this.#clock.nowNs;
    this.#checking = true;
    yield Phase.check;
    this.#timeline.checkingNs +=
      this.#clock.nowNs - Math.max(startNs, Math.min(this.#timeline.startNs, this.#clock.nowNs));
  }

  #checkClock(): void {
    if (!this.#stopped && this.#context.status.isStopped(this.#task.group)) this.#stop();
    if (this.#clock.nowNs >= this.#milestoneNs) this.#passMilestone();
    this.#timeline.tick();
    this.#nextCheckNs = Math.min(this.#timeline.nextTickNs, this.#milestoneNs);
  }

  #passMilestone(): void {
    const job = this.#job;
    const starting = this.#phase === Phase.idle;
    if (starting && job.rampNs > 0) {
      this.#milestoneNs = this.#clock.nowNs + job.rampNs;
    } else if (this.#timeline.startNs === Infinity) {
      this.#context.onMeasuring();
      this.#clock.read();
      this.#timeline.start();
      this.#milestoneNs = this.#clock.nowNs + job.runtimeNs;
      // A job that verifies starts its pass again after the ramp, so that the check phase can replay the writes as one
      // sequence from the beginning.
      if (job.verify !== 'off') this.#source.restart(0);
      this.#beginLoad();
    } else {
      this.#timeIsUp = true;
      this.#milestoneNs = Infinity;
      if (this.#phase === Phase.load) this.#lagNs = this.#throttle?.lagNs() ?? 0;
      // What was written is still read back.
      if (this.#phase === Phase.load || job.verify === 'only') this.#source.setBudget(0, 0);
    }
    if (starting) this.#nextPhase();
  }

  #fail(error: unknown): void {
    this.#error ??= explain(error, `job ${this.#job.name}`);
    this.#stop();
  }

  #stop(): void {
    this.#stopped = true;
    this.#milestoneNs = Infinity;
    this.#followUps.length = 0;
    this.#source.setBudget(0, 0);
  }
}
