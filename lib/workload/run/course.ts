import { total } from '../../base/statistics.js';
import { directionsOf, type Job, modifies } from '../jobs/job.js';
import type { Task } from '../plan/task.js';
import type { Timeline } from '../results/timeline.js';
import type { WriteProgress } from '../verify/state.js';
import type { Verifier } from '../verify/verifier.js';
import type { Feeder } from './feeder.js';
import type { IssuerContext } from './issuer.js';

/** How often a task that has `wait_for` looks whether the others have finished. */
const WAIT_POLL_NS = 5e6;

/**
 * What a task is doing: waiting to start (`idle`), issuing the job's workload (`load`), flushing its files (`flush`), or
 * reading back to verify (`check`). Every request of a phase completes before the next phase begins.
 */
export type Phase = 'idle' | 'load' | 'flush' | 'check' | 'finished';

/**
 * The course of a task from start to end, which it sets by giving the feeder a budget for each phase. Two things move it
 * on. `nextPhase` follows the order of the phases over all passes, and `passMilestone` acts on the ends of the start
 * delay, the ramp and the run time.
 */
export class Course {
  phase: Phase = 'idle';
  /** The end of the start delay, of the ramp or of the run time, whichever is next. */
  milestoneNs = Infinity;
  isStopped = false;
  /** How far behind its rate the job was when its time ran out. */
  lagNs = 0;
  /** The writes that were left unchecked because the time ran out. */
  uncheckedWrites = 0;

  readonly #task: Task;
  readonly #job: Job;
  readonly #context: IssuerContext;
  readonly #feeder: Feeder;
  readonly #timeline: Timeline;
  readonly #verifier: Verifier | undefined;
  readonly #phaseSequence = this.#phases();
  #isWaitingForOthers: boolean;
  #timeIsUp = false;
  #skipsCheck = false;
  #hasFailed = false;
  /** What the job has left to do after the present pass, over all its loops. */
  #leftBytes = 0;
  #leftIos = 0;
  #pass = 0;
  #writesInLastPass = 0;

  constructor(task: Task, context: IssuerContext, feeder: Feeder, timeline: Timeline, verifier: Verifier | undefined) {
    this.#task = task;
    this.#job = task.job;
    this.#context = context;
    this.#feeder = feeder;
    this.#timeline = timeline;
    this.#verifier = verifier;
    this.#isWaitingForOthers = task.waitsFor.length > 0;
  }

  get writeProgress(): WriteProgress {
    return { pass: this.#pass, writes: this.#feeder.writesInPass, writesInPassBefore: this.#writesInLastPass };
  }

  start(): void {
    this.milestoneNs = this.#context.clock.nowNs + (this.#isWaitingForOthers ? 0 : this.#job.startDelayNs);
    if (this.#job.createOnly) this.stop(true);
  }

  nextPhase(): void {
    this.phase = this.#phaseSequence.next().value ?? 'finished';
    if (this.phase === 'finished') this.#feeder.flow?.leave();
  }

  passMilestone(): void {
    const job = this.#job;
    const { clock, status } = this.#context;
    const starting = this.phase === 'idle';
    if (this.#isWaitingForOthers) {
      this.#isWaitingForOthers = !this.#task.waitsFor.every((other) => status.isFinished(other));
      this.milestoneNs = clock.nowNs + (this.#isWaitingForOthers ? WAIT_POLL_NS : job.startDelayNs);
      return;
    }
    if (starting && (this.#task.waitsFor.length > 0 || job.startDelayNs > 0)) this.#invalidate();
    if (starting && job.rampNs > 0) {
      this.milestoneNs = clock.nowNs + job.rampNs;
    } else if (this.#timeline.startNs === Infinity) {
      this.#context.onMeasuring();
      clock.read();
      this.#timeline.start();
      this.milestoneNs = clock.nowNs + job.runtimeNs;
      // A job that verifies starts its pass again after the ramp, so that the check phase can replay the writes as one
      // sequence from the beginning.
      if (job.verify !== 'off') this.#feeder.source.restart(0);
      this.#leftBytes = this.#task.totalBytes;
      this.#leftIos = job.maxIos * job.loops;
      if (!starting) this.#beginLoad();
    } else {
      if (this.phase === 'load') this.lagNs = this.#feeder.throttle?.lagNs() ?? 0;
      this.endEarly(!job.conventions.verifiesPastRuntime);
    }
    if (starting) this.nextPhase();
  }

  /** Ends the workload. The last flush may still follow, and so may the reading back unless `skipsCheck` is set. */
  endEarly(skipsCheck: boolean): void {
    this.#timeIsUp = true;
    this.#skipsCheck = skipsCheck;
    this.milestoneNs = Infinity;
    const cutsCheck = this.#job.verify === 'only' || skipsCheck;
    const { source, backlog } = this.#feeder;
    const isReplaying = this.phase === 'check' && this.#job.verify === 'on' && backlog === undefined;
    if (isReplaying && cutsCheck) this.uncheckedWrites += source.leftIos;
    if (this.phase === 'load' || cutsCheck) source.setBudget(0, 0);
  }

  /** Ends the task once its requests have completed. Unless it is `forGood`, a last flush may follow. */
  stop(forGood: boolean): void {
    this.isStopped = true;
    this.#hasFailed ||= forGood;
    this.milestoneNs = Infinity;
    this.#feeder.stop();
  }

  *#phases(): Generator<Phase, undefined> {
    const job = this.#job;
    const saved = this.#task.savedProgress;
    if (this.isStopped) return;
    if (saved !== undefined) {
      yield* this.#checkSaved(saved);
      return;
    }
    const writes = directionsOf(job).includes('write');
    for (let pass = 0; !this.isStopped && !this.#timeIsUp && (pass === 0 || this.#hasMoreAfter(pass)); pass++) {
      if (pass > 0) this.#invalidate();
      this.#pass = pass;
      this.#writesInLastPass = this.#feeder.writesInPass;
      this.#verifier?.beginPass(pass);
      this.#feeder.source.restart(pass);
      this.#beginLoad();
      if (job.verify === 'only' && writes) {
        yield* this.#readBack('mixed replay');
        continue;
      }
      this.#feeder.mode = job.verify !== 'off' && !writes ? 'checked load' : 'load';
      yield 'load';
      this.#settleBudget();
      const checks = job.verify === 'on' && writes && !this.isStopped;
      if (checks || (job.endFlush && modifies(job) && !this.#hasFailed)) yield* this.#flushAll();
      if (checks && !this.isStopped) yield* this.#checkPass(pass);
    }
  }

  /** `passes` is how many there have been. */
  #hasMoreAfter(passes: number): boolean {
    const job = this.#job;
    if (job.timeBased) return true;
    if (job.verify !== 'off') return passes < job.loops;
    // A pattern that skips can come to the end of its files with bytes to spare. Only `io_size` then asks for the rest.
    const mayGoOn = passes < job.loops || job.ioSize !== undefined || !this.#feeder.source.hasEnded;
    return mayGoOn && this.#leftBytes > 0 && this.#leftIos > 0;
  }

  /**
   * A pass ends when it has moved the size of the job's regions, as in fio, so that short loops carry on from one
   * another. For a job that verifies, each loop is a pass, because stored blocks are found by replaying those passes.
   */
  #beginLoad(): void {
    const job = this.#job;
    const { source, throttle } = this.#feeder;
    if (this.#timeline.startNs === Infinity || (job.timeBased && job.verify !== 'on')) {
      source.setBudget(Infinity, Infinity);
    } else if (job.verify !== 'off') {
      const regionBytes = total(this.#task.regions.map(({ length }) => length));
      source.setBudget(this.#task.loopBytes, job.maxIos, this.#task.loopBytes > regionBytes);
    } else {
      const bytes = Math.min(this.#leftBytes, this.#task.passBytes);
      source.setBudget(bytes, this.#leftIos);
      this.#leftBytes -= bytes;
    }
    if (this.#pass === 0) throttle?.restart();
    else if (job.verify !== 'off') throttle?.resume();
    this.#feeder.writesInPass = 0;
  }

  #settleBudget(): void {
    const { hasEnded, leftBytes, leftIos } = this.#feeder.source;
    if (hasEnded) this.#leftBytes += leftBytes;
    this.#leftIos = leftIos;
  }

  #invalidate(): void {
    if (this.#job.invalidate) this.#context.dropCaches();
  }

  *#flushAll(): Generator<Phase> {
    for (const file of this.#task.regions.keys()) this.#feeder.queueFlush(file);
    yield 'flush';
  }

  *#checkPass(pass: number): Generator<Phase> {
    const { source, backlog, writesInPass } = this.#feeder;
    if (backlog !== undefined) {
      backlog.drain();
    } else if (this.#skipsCheck) {
      this.uncheckedWrites += writesInPass;
      return;
    } else {
      source.restart(pass);
      source.setBudget(Infinity, writesInPass);
    }
    yield* this.#readBack('replay');
  }

  /** Checks the last pass that a job began as far as it got, and before that the whole pass that came before it. */
  *#checkSaved({ pass, writes, writesInPassBefore }: WriteProgress): Generator<Phase> {
    for (const [each, count] of [
      [pass - 1, writesInPassBefore],
      [pass, writes],
    ]) {
      if (each < 0 || this.isStopped || this.#timeIsUp) continue;
      this.#verifier?.beginPass(each);
      this.#feeder.source.restart(each);
      this.#feeder.source.setBudget(Infinity, count);
      yield* this.#readBack('replay');
    }
  }

  *#readBack(mode: Feeder['mode']): Generator<Phase> {
    this.#context.dropCaches();
    const startNs = this.#context.clock.nowNs;
    this.#feeder.mode = mode;
    yield 'check';
    if (this.#feeder.backlog === undefined) this.#timeline.countChecking(startNs);
  }
}
