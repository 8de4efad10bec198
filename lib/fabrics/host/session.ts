import { constants } from 'node:os';
import { errorOf, explain, type Failure, type QpairError } from '../../base/errors.js';
import { changesData } from '../../base/operations.js';
import { type Clock, RequestTable, statusOf } from '../../base/request.js';
import { formatDuration } from '../../base/units.js';
import { anaStateOf } from '../../nvme/ana.js';
import { isLostPath } from '../../nvme/retry.js';
import { describeStatus, statusCode } from '../../nvme/status.js';
import { abandon, type Steps } from '../../nvme/steps.js';
import { Traffic } from '../link.js';
import type { Sockets } from '../sockets.js';
import type { Remote } from '../url.js';
import { ActivePath } from './active-path.js';
import { type Association, ATTEMPT_TICK_NS, type Contact, hasDropped } from './association.js';
import { Fence } from './fence.js';
import { HeldChanges } from './held.js';
import { reportLoss } from './losses.js';
import { PATH_ERROR, type PathSet, standbyError } from './paths.js';

/** The result of a request that outlasted the reconnect timeout. */
export const DISCONNECTED = -constants.errno.ENOTCONN;

const FIRST_BACKOFF_NS = 10e6;
const MAX_BACKOFF_NS = 1e9;
/** How often a session on a non-optimized path looks for an optimized one. */
const SURVEY_PAUSE_NS = 10e9;

export interface SessionParts {
  readonly sockets: Sockets;
  readonly paths: PathSet;
  readonly depth: number;
  readonly first: Association;
  complete(slot: number, result: number): void;
}

/** The error for a result that another path, or the same one later, may not give. */
function pathFailure(result: number, { name, namespace }: Association): QpairError | undefined {
  const status = statusOf(result);
  if (status === undefined) return undefined;
  const state = anaStateOf(statusCode(status));
  if (state !== undefined) return standbyError(name, namespace.id, state);
  return isLostPath(status) ? errorOf(describeStatus(status), name) : undefined;
}

/**
 * A host's session with one remote namespace, which outlives any single connection. It keeps each request until the
 * target completes it. When a connection fails or falls silent, it reconnects with exponential backoff, on the best of
 * its paths, and sends the requests again: reads and flushes at once, and writes and trims when the `Fence` allows. A
 * request that outlasts the reconnect timeout completes with `DISCONNECTED`.
 *
 * A path that still answers is left in good order, when it fails a command for its ANA state or when a better one is
 * found: the session sends it nothing more and waits for its answers, so that no fence is needed.
 *
 * The session has no timers of its own. Its owner calls `step` after socket events and by `dueNs`. It reconnects only
 * while a request is in flight.
 */
export class HostSession {
  /** Fill in a slot before `submit`. */
  readonly requests: RequestTable;
  readonly traffic = new Traffic();
  readonly counts = { reconnects: 0, resent: 0, failovers: 0, urgentQueues: 0 };
  inFlight = 0;

  readonly #parts: SessionParts;
  readonly #remote: Remote;
  readonly #active: Uint8Array;
  /** When each request first lost a connection; Infinity if it never has. */
  readonly #lostNs: Float64Array;
  /** Each request's place in the order of submission. */
  readonly #order: Float64Array;
  readonly #fence: Fence;
  readonly #held: HeldChanges;
  #submitted = 0;
  #lastFailure: QpairError | undefined;

  #path: ActivePath | undefined;
  /** That of `#path`, or of the last one. */
  #association: Association;
  #connectedNs = -Infinity;
  /** Why the path is being left, if it has failed a command. */
  #refusal: QpairError | undefined;

  #survey: Steps<Contact | undefined> | undefined;
  /** When the survey must next advance, or when the next may start. */
  #surveyNs = 0;
  /** The controller to move to, once the path has drained. */
  #successor: Contact | undefined;
  /** True from when a successor is found until it has an I/O queue, or has failed. */
  #isMoving = false;

  #attempt: Steps<Association> | undefined;
  #backoffNs = 0;
  #retryNs = 0;
  #giveUpNs = Infinity;
  /**
   * Set once the reconnect timeout has expired in this outage. Later requests then fail after at most one attempt to
   * connect, instead of each waiting for the whole timeout.
   */
  #overdue = false;

  constructor(parts: SessionParts) {
    this.#parts = parts;
    this.#remote = parts.first.controller.route.remote;
    this.#association = parts.first;
    this.requests = new RequestTable(parts.depth);
    this.#active = new Uint8Array(parts.depth);
    this.#lostNs = new Float64Array(parts.depth);
    this.#order = new Float64Array(parts.depth);
    this.#fence = new Fence(parts.sockets, parts.first);
    this.#held = new HeldChanges(this.requests);
    this.#adopt(parts.first);
  }

  /** How many lost controllers the fence stopped waiting for by timeout, without the target confirming their end. */
  get fenceTimeouts(): number {
    return this.#fence.timeouts;
  }

  /** When `step` must next be called, whatever the sockets do. */
  get dueNs(): number {
    if (this.inFlight === 0) return Infinity;
    if (this.#path === undefined) return Math.min(this.#retryNs, this.#giveUpNs);
    const surveyNs = this.#survey === undefined ? Infinity : this.#surveyNs;
    return Math.min(this.#path.dueNs, surveyNs, this.#held.ready ? this.#fence.dueNs : Infinity);
  }

  /** True if requests stall unless `step` follows each event on the sockets. */
  get needsService(): boolean {
    if (this.#path === undefined || this.#path.needsService || this.#held.count > 0) return true;
    return this.#refusal !== undefined || this.#survey !== undefined;
  }

  /** True if it is making a connection that no request waits for. `step` should then be called now and then. */
  get hasChores(): boolean {
    return this.#path?.isJoining === true || this.#survey !== undefined || this.#isMoving;
  }

  /** Why a request ended with `DISCONNECTED`. */
  get failure(): Failure {
    const timeout = formatDuration(this.#remote.reconnectTimeoutNs);
    const { code, reason, cure = null } = this.#lastFailure ?? {};
    const what = code === PATH_ERROR ? 'no path served the namespace' : 'the connection was lost and did not come back';
    const cause = `${what} within the reconnect-timeout of ${timeout}, so a write may or may not have landed (${reason})`;
    return { code: code === PATH_ERROR ? code : 'ERR_QPAIR_DISCONNECTED', cause, cure };
  }

  submit(slot: number, clock: Clock): void {
    this.inFlight++;
    this.#active[slot] = 1;
    this.#lostNs[slot] = Infinity;
    this.#order[slot] = this.#submitted++;
    if (this.#path === undefined) return;
    if (changesData(this.requests.ops[slot]) && (this.#fence.raised || this.#held.active)) this.#held.add(slot);
    else this.#path.add(slot, clock);
  }

  /** Does all that can be done without waiting. It never throws. */
  step(clock: Clock): void {
    if (this.#path !== undefined) this.#exchange(this.#path, clock);
    if (this.#path !== undefined) return;
    if (this.inFlight > 0) this.#recover(clock);
    else if (this.#isMoving) this.#advance(clock);
  }

  async close(): Promise<void> {
    await this.#fence.close();
    this.#parts.sockets.close();
  }

  readonly #answered = (slot: number, result: number): void => {
    // A session that may never reconnect has nowhere else to send the request.
    const mayMove = result < 0 && this.#remote.reconnectTimeoutNs > 0;
    const refusal = mayMove ? pathFailure(result, this.#association) : undefined;
    if (refusal === undefined) {
      this.#complete(slot, result);
      return;
    }
    this.#refusal = refusal;
    this.#path?.pause();
  };

  #complete(slot: number, result: number): void {
    this.#active[slot] = 0;
    this.inFlight--;
    this.#held.finish(slot);
    this.#parts.complete(slot, result);
  }

  #adopt(association: Association): ActivePath {
    const { requests, traffic, counts } = this;
    const { sockets } = this.#parts;
    this.#association = association;
    this.#path = new ActivePath(association, { sockets, requests, traffic, counts, complete: this.#answered });
    this.#fence.notice(association);
    return this.#path;
  }

  #exchange(path: ActivePath, clock: Clock): void {
    if (this.#held.ready) {
      if (this.#fence.raised) this.#fence.step(clock);
      if (!this.#fence.raised) for (const slot of this.#held.release()) path.add(slot, clock);
    }
    if (this.#successor !== undefined && hasDropped(this.#successor)) this.#successor = undefined;
    const failure = path.exchange(clock);
    if (failure === undefined && (path.hasEvent || this.#association.anaState !== 'optimized'))
      this.#lookAround(path, clock);
    if (failure !== undefined || path.isDrained) this.#leave(path, failure ?? this.#refusal, clock);
  }

  /** Advances the search for a better path, and starts to drain this one when it has found one. */
  #lookAround(path: ActivePath, clock: Clock): void {
    const { paths } = this.#parts;
    if (this.#survey === undefined) {
      if (clock.nowNs < this.#surveyNs) return;
      this.#surveyNs = clock.nowNs + SURVEY_PAUSE_NS;
      if (this.#isMoving || !paths.mayHaveOthers || this.#remote.reconnectTimeoutNs === 0) return;
      this.#survey = paths.survey(this.#association, path.hasEvent);
    }
    const step = this.#survey.next();
    this.#surveyNs = clock.nowNs + (step.done ? SURVEY_PAUSE_NS : ATTEMPT_TICK_NS);
    if (!step.done) return;
    this.#survey = undefined;
    this.#successor = step.value;
    this.#isMoving = step.value !== undefined;
    if (this.#isMoving) path.pause();
  }

  /** `cause` is undefined for a move to a better path. */
  #leave(path: ActivePath, cause: QpairError | undefined, clock: Clock): void {
    path.close();
    this.#path = undefined;
    this.#refusal = undefined;
    const held = this.#held.clear();
    this.#fence.interrupt();
    abandon(this.#survey);
    this.#survey = undefined;
    if (path.hasUnansweredChange) {
      reportLoss(path.association, this.#parts.paths.peers);
      this.#fence.catchUp();
    }
    if (cause === undefined) {
      this.#retryNs = 0;
      return;
    }
    if (clock.nowNs - this.#connectedNs > MAX_BACKOFF_NS) {
      this.#backoffNs = 0;
      // The requests that the fence kept from a working path have not been failing all that time.
      for (const slot of held) this.#lostNs[slot] = clock.nowNs;
    }
    this.#backOff(cause, clock);
    // A target that reconnects, and then drops the connection over the same request, must not hold it for ever.
    const oldestNs = clock.nowNs - this.#remote.reconnectTimeoutNs;
    for (const slot of this.#activeSlots()) {
      this.#lostNs[slot] = Math.min(this.#lostNs[slot], clock.nowNs);
      if (this.#lostNs[slot] <= oldestNs) this.#complete(slot, DISCONNECTED);
    }
  }

  #backOff(cause: QpairError, clock: Clock): void {
    this.#lastFailure = cause;
    // Jitter keeps the hosts of a restarted target from all coming back at once.
    this.#retryNs = clock.nowNs + this.#backoffNs * (1 - Math.random() / 2);
    this.#backoffNs = Math.min(Math.max(2 * this.#backoffNs, FIRST_BACKOFF_NS), MAX_BACKOFF_NS);
  }

  #recover(clock: Clock): void {
    if (this.#giveUpNs === Infinity) this.#giveUpNs = clock.nowNs + this.#remote.reconnectTimeoutNs;
    const late = clock.nowNs >= this.#giveUpNs;
    if (!late && (this.#attempt !== undefined || clock.nowNs >= this.#retryNs)) this.#advance(clock);
    if (this.#path === undefined && (late || (this.#overdue && this.#attempt === undefined))) this.#giveUp(clock);
  }

  #advance(clock: Clock): void {
    const { paths } = this.#parts;
    const successor = this.#successor;
    this.#successor = undefined;
    this.#attempt ??= successor ? paths.associate(successor) : paths.reconnect(this.#association.controller.endpoint);
    try {
      const step = this.#attempt.next();
      this.#retryNs = clock.nowNs + ATTEMPT_TICK_NS;
      if (!step.done) return;
      this.#attempt = undefined;
      this.#isMoving = false;
      this.#resume(step.value, clock);
    } catch (error) {
      this.#attempt = undefined;
      this.#isMoving = false;
      this.#backOff(explain(error, 'cannot reconnect'), clock);
      paths.resolveAgain();
    }
  }

  #resume(association: Association, clock: Clock): void {
    if (association.name !== this.#association.name) this.counts.failovers++;
    const path = this.#adopt(association);
    this.counts.reconnects++;
    this.#connectedNs = clock.nowNs;
    this.#surveyNs = association.anaState === 'optimized' ? 0 : clock.nowNs + SURVEY_PAUSE_NS;
    this.#giveUpNs = Infinity;
    this.#overdue = false;
    for (const slot of this.#activeSlots()) {
      if (this.#lostNs[slot] !== Infinity) this.counts.resent++;
      if (changesData(this.requests.ops[slot])) this.#held.add(slot);
      else path.add(slot, clock);
    }
  }

  #giveUp(clock: Clock): void {
    if (this.#attempt !== undefined) {
      abandon(this.#attempt);
      this.#isMoving = false;
      this.#attempt = undefined;
      this.#retryNs = clock.nowNs + MAX_BACKOFF_NS;
    }
    this.#giveUpNs = Infinity;
    this.#overdue = true;
    for (const slot of this.#activeSlots()) this.#complete(slot, DISCONNECTED);
  }

  /** Oldest first. */
  #activeSlots(): number[] {
    const slots = [...this.#active.keys()].filter((slot) => this.#active[slot] === 1);
    return slots.sort((a, b) => this.#order[a] - this.#order[b]);
  }
}
