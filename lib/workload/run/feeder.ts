import { Op } from '../../base/operations.js';
import type { Job } from '../jobs/job.js';
import type { Task } from '../plan/task.js';
import { FlushSchedule } from '../requests/flushes.js';
import { RequestGenerator } from '../requests/generator.js';
import { largestBytes, unitBytes } from '../requests/sizes.js';
import { NOT_YET, Throttle } from '../requests/throttle.js';
import { Walker } from '../requests/walker.js';
import { logPaths } from '../results/logs.js';
import type { Timeline } from '../results/timeline.js';
import { VerifyBacklog } from '../verify/backlog.js';
import type { Verifier } from '../verify/verifier.js';
import { Flow } from './flow.js';
import type { IssuerContext } from './issuer.js';
import { Limits } from './limits.js';
import { type RequestExtent, Sender } from './sender.js';
import type { Slots } from './slots.js';

/** A request that must follow others: a flush, the write after a trim, or one that overlaps a request in flight. */
interface FollowUp extends RequestExtent {
  readonly op: Op;
}

/** Whether a task's requests leave just as they are drawn, with nothing that paces, adds to, checks or logs them. */
function isUnattended(task: Task): boolean {
  const { job } = task;
  const isPaced =
    Throttle.isNeeded(job) || job.flow !== undefined || job.latencyTarget !== undefined || job.serializesOverlap;
  const isWatched = job.verify !== 'off' || Limits.areNeeded(job) || logPaths(task).length > 0;
  const hasFollowUps =
    job.action === 'trimwrite' || (job.action !== 'read' && (job.flushEvery.length > 0 || job.endFlush));
  return !isPaced && !isWatched && !hasFollowUps;
}

/**
 * The request size of an unattended job that does only plain reads, or 0 for any other. Plain reads have one size and
 * one file, so they can be issued and recorded in bulk.
 */
function plainReadBytes({ job, regions }: Task): number {
  const sizes = job.blockSizes.read;
  const isSimple = job.action === 'read' && regions.length === 1 && unitBytes(sizes) === largestBytes(sizes);
  return isSimple && !job.timesSubmission && !Walker.isNeeded(job, 'read') ? largestBytes(sizes) | 0 : 0;
}

/**
 * Sends a task's next request whenever the issuer has room for one. It puts flushes and reads for verification among
 * the requests of `RequestGenerator`, and holds those to the job's rate, and all of them to its flow.
 */
export class Feeder {
  readonly source: RequestGenerator;
  readonly throttle: Throttle | undefined;
  readonly flow: Flow | undefined;
  readonly backlog: VerifyBacklog | undefined;
  /** If this is true, `complete` need not be called. */
  readonly isUnattended: boolean;
  readonly plainBytes: number;
  /**
   * In `load` the generator's requests are sent as they are, and in `checked load` their data is verified. In `replay`
   * the places that it would write are read back. `mixed replay` also draws the reads of a mix, and skips them.
   */
  mode: 'load' | 'checked load' | 'replay' | 'mixed replay' = 'load';
  writesInPass = 0;
  /** After `feed` has returned false: when to call it again. Infinity means after the next completion. */
  wakeNs = Infinity;

  readonly #job: Job;
  readonly #slots: Slots;
  readonly #sender: Sender;
  readonly #timeline: Timeline;
  readonly #verifier: Verifier | undefined;
  readonly #flushes: FlushSchedule | undefined;
  readonly #followUps: FollowUp[] = [];
  readonly #plainPositions: Float64Array;
  #isStopped = false;

  constructor(task: Task, context: IssuerContext, slots: Slots, timeline: Timeline, verifier: Verifier | undefined) {
    const { job } = task;
    const { clock } = context;
    // As in fio, a job whose blocks may repeat never comes to the end of a lap.
    const dropsEachLap = job.invalidate && !job.queue.direct && (job.distribution?.kind ?? 'once') === 'once';
    this.source = new RequestGenerator(task, dropsEachLap ? context.dropCaches : () => {});
    this.throttle = Throttle.isNeeded(job) ? new Throttle(job, task.seed, clock) : undefined;
    this.flow = job.flow && new Flow(task, job.flow, context.status, clock);
    this.backlog = job.verifyBacklog && new VerifyBacklog(job.verifyBacklog, job.depth);
    this.isUnattended = isUnattended(task);
    this.plainBytes = this.isUnattended ? plainReadBytes(task) : 0;
    this.#job = job;
    this.#slots = slots;
    this.#sender = new Sender(job, context, slots, verifier);
    this.#timeline = timeline;
    this.#verifier = verifier;
    this.#flushes = job.flushEvery.length > 0 ? new FlushSchedule(job.flushEvery) : undefined;
    this.#plainPositions = new Float64Array(job.depth);
  }

  /** Whether it has nothing more to send in this phase, unless a completion brings something. */
  get isEmpty(): boolean {
    return this.source.exhausted && this.#followUps.length === 0 && !(this.mode === 'replay' && this.backlog?.isDue);
  }

  /** Sends at most `room` requests, and as a rule one. Returns false if it has none to send now. */
  feed(room: number): boolean {
    const { source } = this;
    if (!this.isUnattended) return this.#feedAttended();
    if (source.exhausted) return false;
    if (this.plainBytes > 0) {
      const count = source.takeReads(this.#plainPositions, room, this.plainBytes);
      this.#sender.sendReads(this.#plainPositions, count, this.plainBytes);
      return true;
    }
    const op = source.choose();
    const place = source.take(op);
    if (place !== undefined) this.#sender.send(op, place, false);
    return place !== undefined;
  }

  #feedAttended(): boolean {
    const { source, flow } = this;
    this.wakeNs = Infinity;
    // A follow-up never waits for the flow, so that a job's last flush does not depend on another job.
    if (this.#followUps.length > 0) return this.#sendFollowUp();
    if (flow !== undefined && !this.isEmpty && !flow.admits()) {
      this.wakeNs = flow.wakeNs;
      return false;
    }
    // What is left at the end of a pass is read back after the flush.
    if (this.backlog?.isDue && (this.mode === 'replay' || !source.exhausted)) {
      this.#send(Op.read, this.backlog.take(), true);
      return true;
    }
    // As in fio, no flush follows the last request.
    if (source.exhausted) return false;
    if (this.mode === 'replay' || this.mode === 'mixed replay') return this.#replay();
    if (this.#flushes?.isDue) {
      this.#send(Op.flush, { file: this.#flushes.take(), position: 0, length: 0 }, false);
      return true;
    }
    return this.#sendChosen();
  }

  /** Takes note of a request that has succeeded. */
  complete(slot: number, bytes: number): void {
    const { ops, files, positions, lengths, checks } = this.#slots;
    if (checks[slot] !== 0) {
      this.#sender.check(slot, bytes);
    } else if (this.#isStopped) {
      return;
    } else if (ops[slot] === Op.write) {
      this.backlog?.add(files[slot], positions[slot], lengths[slot]);
    } else if (ops[slot] === Op.trim && this.#job.action === 'trimwrite') {
      this.#followUps.push({ op: Op.write, file: files[slot], position: positions[slot], length: lengths[slot] });
    }
  }

  queueFlush(file: number): void {
    this.#followUps.push({ op: Op.flush, file, position: 0, length: 0 });
  }

  stop(): void {
    this.#isStopped = true;
    this.#followUps.length = 0;
    this.backlog?.clear();
    this.source.setBudget(0, 0);
  }

  #sendFollowUp(): boolean {
    const [next] = this.#followUps;
    if (this.#mustWait(next)) return false;
    this.#followUps.shift();
    this.#send(next.op, next, this.mode === 'checked load' && next.op === Op.read);
    return true;
  }

  #replay(): boolean {
    const op = this.mode === 'mixed replay' ? this.source.choose() : Op.write;
    const place = this.source.take(op);
    if (place !== undefined && op === Op.write && this.#verifier?.wasWritten(place)) this.#send(Op.read, place, true);
    return true;
  }

  #sendChosen(): boolean {
    const { throttle, source } = this;
    const choice = source.choose();
    const op = throttle === undefined ? choice : throttle.admit(choice, this.#slots.inFlight);
    if (op === NOT_YET) {
      this.wakeNs = throttle?.wakeNs ?? Infinity;
      return false;
    }
    const place = source.take(op);
    if (place === undefined) return false;
    throttle?.charge(op, place.length);
    if (this.#mustWait(place)) {
      this.#followUps.push({ op, file: place.file, position: place.position, length: place.length });
      return false;
    }
    const slot = this.#send(op, place, this.mode === 'checked load');
    if (throttle !== undefined) this.#slots.dueNs[slot] = throttle.dueNs;
    return true;
  }

  #mustWait(place: RequestExtent): boolean {
    return this.#job.serializesOverlap && this.#slots.overlaps(place);
  }

  #send(op: Op, place: RequestExtent, checks: boolean): number {
    const slot = this.#sender.send(op, place, checks);
    this.#timeline.noteIssue(this.#slots, slot);
    this.flow?.charge();
    if (op === Op.write) this.writesInPass++;
    if (op !== Op.flush && !checks) this.#flushes?.countRequest(op === Op.write, place.file);
    return slot;
  }
}
