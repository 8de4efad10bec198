import { constants } from 'node:os';
import type { Failure } from '../../base/errors.js';
import { explain, QpairError } from '../../base/errors.js';
import { changesData } from '../../base/operations.js';
import { type Clock, RequestTable } from '../../base/request.js';
import { formatDuration } from '../../base/units.js';
import type { Steps } from '../../nvme/steps.js';
import { Traffic } from '../link.js';
import { Pdu, ProtocolError } from '../pdu.js';
import type { Endpoint, Sockets } from '../sockets.js';
import {
  type Association,
  ATTEMPT_TICK_NS,
  associate,
  firstOf,
  KEEP_ALIVES_PER_TIMEOUT,
  resolve,
} from './association.js';
import { linkError, protocolError } from './channel.js';
import { Fence } from './fence.js';
import { HeldChanges } from './held.js';
import { HostQueue } from './queue.js';
import type { Route } from './route.js';

/** The result of a request that outlasted the reconnect timeout. */
export const DISCONNECTED = -constants.errno.ENOTCONN;

const FIRST_BACKOFF_NS = 10e6;
const MAX_BACKOFF_NS = 1e9;

export interface SessionParts {
  readonly sockets: Sockets;
  readonly route: Route;
  readonly endpoints: readonly Endpoint[];
  readonly depth: number;
  readonly first: Association;
  complete(slot: number, result: number): void;
}

function describeDrive({ identity, namespace: { sizeBytes, blockSize } }: Association): string {
  return `${identity} with ${sizeBytes} bytes in blocks of ${blockSize}`;
}

/**
 * A host's session with one remote namespace, which outlives any single connection. It keeps each request until the
 * target completes it. When a connection fails or falls silent, it reconnects with exponential backoff and sends the
 * requests again: reads and flushes at once, and writes and trims when the `Fence` allows. A request that outlasts the
 * reconnect timeout completes with `DISCONNECTED`.
 *
 * The session has no timers of its own. Its owner calls `step` after socket events and by `dueNs`. It reconnects only
 * while a request is in flight.
 */
export class HostSession {
  /** Fill in a slot before `submit`. */
  readonly requests: RequestTable;
  readonly traffic = new Traffic();
  inFlight = 0;
  reconnects = 0;
  resent = 0;

  readonly #parts: SessionParts;
  readonly #active: Uint8Array;
  /** When each request first lost a connection; Infinity if it never has. */
  readonly #lostNs: Float64Array;
  /** Each request's place in the order of submission. */
  readonly #order: Float64Array;
  readonly #fence: Fence;
  readonly #held: HeldChanges;
  #submitted = 0;
  #endpoints: readonly Endpoint[];
  #resolving = false;
  #lastFailure: QpairError | undefined;

  #queue: HostQueue | undefined;
  #connectedNs = -Infinity;
  #lastActivityNs = 0;
  #progress = 0;
  #checkNs = 0;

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
    this.#endpoints = parts.endpoints;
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
    if (this.#queue === undefined) return Math.min(this.#retryNs, this.#giveUpNs);
    return Math.min(this.#queue.dueNs, this.#checkNs, this.#held.ready ? this.#fence.dueNs : Infinity);
  }

  /** True if requests stall unless `step` follows each event on the sockets. */
  get needsService(): boolean {
    return this.#queue === undefined || this.#queue.needsService || this.#held.count > 0;
  }

  /** Why a request ended with `DISCONNECTED`. */
  get failure(): Failure {
    const timeout = formatDuration(this.#parts.route.remote.reconnectTimeoutNs);
    const cause =
      `the connection was lost and did not come back within the reconnect-timeout of ${timeout}, ` +
      `so a write may or may not have landed (${this.#lastFailure?.reason})`;
    return { code: 'ERR_QPAIR_DISCONNECTED', cause, cure: this.#lastFailure?.cure ?? null };
  }

  submit(slot: number, clock: Clock): void {
    if (this.inFlight++ === this.#held.count) this.#lastActivityNs = clock.nowNs;
    this.#active[slot] = 1;
    this.#lostNs[slot] = Infinity;
    this.#order[slot] = this.#submitted++;
    if (this.#queue !== undefined) this.#enqueue(this.#queue, slot, this.#fence.raised || this.#held.active);
  }

  /** Does all that can be done without waiting. It never throws. */
  step(clock: Clock): void {
    if (this.#queue !== undefined) this.#exchange(this.#queue, clock);
    if (this.#queue === undefined && this.inFlight > 0) this.#recover(clock);
  }

  async close(): Promise<void> {
    await this.#fence.close();
    this.#parts.sockets.close();
  }

  readonly #complete = (slot: number, result: number): void => {
    this.#active[slot] = 0;
    this.inFlight--;
    this.#held.finish(slot);
    this.#parts.complete(slot, result);
  };

  #adopt(association: Association): HostQueue {
    association.link.batch(this.#parts.route.remote.batching, this.traffic);
    this.#queue = new HostQueue(association, this.requests, this.#complete);
    this.#fence.notice(association);
    return this.#queue;
  }

  #enqueue(queue: HostQueue, slot: number, holdChanges: boolean): void {
    if (holdChanges && changesData(this.requests.ops[slot])) this.#held.add(slot);
    else queue.add(slot);
  }

  /** Gives the queue those of the held changes that may now be sent. */
  #release(queue: HostQueue, clock: Clock): void {
    // While every request is held back, the target has nothing to answer, so that time does not count towards the I/O
    // timeout.
    if (this.inFlight === this.#held.count) this.#lastActivityNs = clock.nowNs;
    if (this.#fence.raised) this.#fence.step(clock);
    if (!this.#fence.raised) for (const slot of this.#held.release()) queue.add(slot);
  }

  #exchange(queue: HostQueue, clock: Clock): void {
    const { link, name } = queue.association;
    try {
      if (this.#held.ready) this.#release(queue, clock);
      queue.transmit(clock);
      if (queue.receive()) {
        this.#lastActivityNs = clock.nowNs;
        if (queue.needsService) queue.transmit(clock);
      }
      // A target that drains sends its last answers just before it closes.
      while (link.errno !== 0) if (!queue.receive()) throw linkError(name, link.errno);
      if (clock.nowNs >= this.#checkNs) this.#checkHealth(queue, clock);
    } catch (error) {
      if (error instanceof ProtocolError) link.terminate(Pdu.hostTerminate, error.fault);
      this.#lose(queue, error instanceof ProtocolError ? protocolError(name, error) : explain(error, name), clock);
    }
  }

  #checkHealth({ association: { link, name } }: HostQueue, clock: Clock): void {
    const { keepAliveTimeoutNs, ioTimeoutNs } = this.#parts.route.remote;
    this.#checkNs = clock.nowNs + Math.min(keepAliveTimeoutNs, ioTimeoutNs) / (2 * KEEP_ALIVES_PER_TIMEOUT);
    const { errno, silentNs } = this.#parts.sockets.heartbeat();
    if (errno !== 0) throw linkError(name, errno);
    // A large write on a slow link is not silence, for as long as the socket keeps taking it.
    if (link.blocked && link.progress !== this.#progress) this.#lastActivityNs = clock.nowNs;
    this.#progress = link.progress;
    const silent = (what: string, ns: number) =>
      new QpairError('ETIMEDOUT', `${name} answered no ${what} for ${formatDuration(ns)}`);
    if (silentNs > keepAliveTimeoutNs) throw silent('keep-alive', keepAliveTimeoutNs);
    if (this.inFlight > 0 && clock.nowNs - this.#lastActivityNs > ioTimeoutNs) throw silent('request', ioTimeoutNs);
  }

  #disconnect({ link }: Association): void {
    // What is still queued in the socket must not reach the target later, and keep the old controller alive.
    link.close(true);
    this.#parts.sockets.stopHeartbeat();
  }

  #lose(queue: HostQueue, cause: QpairError, clock: Clock): void {
    this.#disconnect(queue.association);
    this.#queue = undefined;
    this.#held.clear();
    this.#fence.interrupt();
    if (queue.hasUnansweredChange) this.#fence.raise(queue.association);
    if (clock.nowNs - this.#connectedNs > MAX_BACKOFF_NS) this.#backoffNs = 0;
    this.#backOff(cause, clock);
    // A target that reconnects, and then drops the connection over the same request, must not hold it for ever.
    const oldestNs = clock.nowNs - this.#parts.route.remote.reconnectTimeoutNs;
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
    if (this.#giveUpNs === Infinity) this.#giveUpNs = clock.nowNs + this.#parts.route.remote.reconnectTimeoutNs;
    const late = clock.nowNs >= this.#giveUpNs;
    if (!late && (this.#attempt !== undefined || clock.nowNs >= this.#retryNs)) this.#advance(clock);
    if (this.#queue === undefined && (late || (this.#overdue && this.#attempt === undefined))) this.#giveUp(clock);
  }

  #advance(clock: Clock): void {
    const { sockets, route, depth } = this.#parts;
    this.#attempt ??= firstOf(this.#endpoints, (endpoint) => associate(sockets, endpoint, route, depth));
    try {
      const step = this.#attempt.next();
      this.#retryNs = clock.nowNs + ATTEMPT_TICK_NS;
      if (!step.done) return;
      this.#attempt = undefined;
      this.#resume(step.value, clock);
    } catch (error) {
      this.#attempt = undefined;
      this.#backOff(explain(error, 'cannot reconnect'), clock);
      this.#resolveAgain();
    }
  }

  #resume(association: Association, clock: Clock): void {
    const { namespace, identity } = this.#parts.first;
    const found = association.namespace;
    const same = association.identity === identity && found.blockSize === namespace.blockSize;
    if (!same || found.sizeBytes < namespace.sizeBytes) {
      this.#disconnect(association);
      const reason =
        `${association.name} now serves another drive under that name: ${describeDrive(association)}, and not ` +
        describeDrive(this.#parts.first);
      const cure = 'serve the same drive with the same UUID, or open the target again';
      throw new QpairError('ERR_QPAIR_DISCONNECTED', reason, { cure });
    }
    const queue = this.#adopt(association);
    this.reconnects++;
    this.#connectedNs = clock.nowNs;
    this.#lastActivityNs = clock.nowNs;
    this.#checkNs = 0;
    this.#giveUpNs = Infinity;
    this.#overdue = false;
    for (const slot of this.#activeSlots()) {
      if (this.#lostNs[slot] !== Infinity) this.resent++;
      this.#enqueue(queue, slot, true);
    }
  }

  #giveUp(clock: Clock): void {
    if (this.#attempt !== undefined) {
      // Ending the steps early closes their sockets.
      (this.#attempt as Steps<unknown>).return(undefined);
      this.#attempt = undefined;
      this.#retryNs = clock.nowNs + MAX_BACKOFF_NS;
    }
    this.#giveUpNs = Infinity;
    this.#overdue = true;
    for (const slot of this.#activeSlots()) this.#complete(slot, DISCONNECTED);
  }

  /** A restarted target's name may have a new address. The answer comes only if the event loop runs. */
  #resolveAgain(): void {
    if (this.#resolving) return;
    this.#resolving = true;
    void Promise.allSettled([resolve(this.#parts.route.remote)]).then(([outcome]) => {
      if (outcome.status === 'fulfilled') this.#endpoints = outcome.value;
      this.#resolving = false;
    });
  }

  /** Oldest first. */
  #activeSlots(): number[] {
    const slots = [...this.#active.keys()].filter((slot) => this.#active[slot] === 1);
    return slots.sort((a, b) => this.#order[a] - this.#order[b]);
  }
}
