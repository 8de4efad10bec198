import { explain, QpairError } from '../../base/errors.js';
import { type Clock, Mark, type RequestTable } from '../../base/request.js';
import { formatDuration } from '../../base/units.js';
import { abandon, type Steps } from '../../nvme/steps.js';
import type { Traffic } from '../link.js';
import { DIGEST_BYTES, Pdu, PduFlag, ProtocolError, Response } from '../pdu.js';
import type { Sockets } from '../sockets.js';
import {
  type Association,
  ATTEMPT_TICK_NS,
  joinQueue,
  KEEP_ALIVES_PER_TIMEOUT,
  QueueId,
  type QueueLink,
} from './association.js';
import { linkError, protocolError } from './channel.js';
import { HostQueue } from './queue.js';

/** How long urgent requests share the main connection after the target has refused them their own. */
const REJOIN_PAUSE_NS = 60e9;
/** The write data that the thread sends between two looks at an urgent request. */
const MAX_BULK_TURN_BYTES = 128 * 1024;
/** After a pause this long, the connections are checked before anything is sent on them. */
const IDLE_NS = 1e6;
/** After a pause this long, the target may have dropped a connection that was half made. */
const STALE_NS = 1e9;
const NO_LIMIT = 2 ** 29;

export interface PathParts {
  readonly sockets: Sockets;
  readonly requests: RequestTable;
  readonly traffic: Traffic;
  readonly counts: { urgentQueues: number };
  complete(slot: number, result: number): void;
}

/**
 * The connections of the controller that a session uses, and the watch on their health. There is one I/O queue, until
 * an urgent request finds others in flight. It would wait behind their bytes in both sockets' buffers, so the path then
 * connects a second queue, which carries only urgent requests.
 */
export class ActivePath {
  readonly association: Association;
  /** True once the controller has reported a change of an ANA state. */
  hasEvent = false;

  readonly #parts: PathParts;
  readonly #main: HostQueue;
  readonly #queues: HostQueue[] = [];
  #urgent: HostQueue | undefined;
  #joining: Steps<QueueLink> | undefined;
  /** The earliest time at which to start connecting the urgent queue. */
  #joinNs: number;
  /** The queue that was served last, and so the one that broke the protocol if any has. */
  #speaker: HostQueue;
  #exchangedNs = 0.5;
  #checkNs = 0;
  #tickNs = Infinity;

  constructor(association: Association, parts: PathParts) {
    const { urgentQueue } = association.controller.route.remote;
    this.association = association;
    this.#parts = parts;
    this.#main = this.#adopt(association);
    this.#speaker = this.#main;
    this.#joinNs = urgentQueue && association.ioQueues >= QueueId.urgent ? 0 : Infinity;
  }

  /** When `exchange` must next be called, whatever the sockets do. */
  get dueNs(): number {
    return Math.min(this.#main.dueNs, this.#urgent?.dueNs ?? Infinity, this.#checkNs, this.#tickNs);
  }

  get needsService(): boolean {
    return this.#main.needsService || this.#urgent?.needsService === true || this.#joining !== undefined;
  }

  get isJoining(): boolean {
    return this.#joining !== undefined;
  }

  get hasUnansweredChange(): boolean {
    return this.#queues.some((queue) => queue.hasUnansweredChange);
  }

  /** True once it has been paused, and the target has answered every command that it was sent. */
  get isDrained(): boolean {
    return this.#main.isPaused && this.#queues.every((queue) => queue.outstanding === 0);
  }

  /** Sends no further command. */
  pause(): void {
    for (const queue of this.#queues) queue.isPaused = true;
    this.#stopJoining(Infinity);
  }

  add(slot: number, clock: Clock): void {
    const wantsOwnQueue = this.#parts.requests.marks[slot] === Mark.urgent && this.#main.hasBackground;
    if (wantsOwnQueue && clock.nowNs >= this.#joinNs) {
      const { controller, maxCommands } = this.association;
      this.#joining = joinQueue(this.#parts.sockets, controller, QueueId.urgent, maxCommands);
      this.#joinNs = Infinity;
    }
    ((wantsOwnQueue && this.#urgent) || this.#main).add(slot, clock);
  }

  /** Sends and receives what it can without waiting. Returns the error that has ended the path, if one has. */
  exchange(clock: Clock): QpairError | undefined {
    const { name } = this.association;
    const main = this.#main;
    const urgent = this.#urgent;
    try {
      if (clock.nowNs - this.#exchangedNs > IDLE_NS) this.#catchUp(clock);
      this.#exchangedNs = clock.nowNs;
      if (this.#joining !== undefined) this.#join(this.#joining, clock);
      const isUrgentBusy = urgent !== undefined && !urgent.isEmpty;
      if (isUrgentBusy) this.#serve(urgent, clock, NO_LIMIT);
      const received = this.#serve(main, clock, isUrgentBusy ? MAX_BULK_TURN_BYTES : NO_LIMIT);
      // An idle connection is read too when there is nothing else to do, since its end would keep the sockets readable.
      if (urgent !== undefined && (isUrgentBusy ? !urgent.isEmpty : !received)) this.#serve(urgent, clock, NO_LIMIT);
      if (clock.nowNs >= this.#checkNs) this.#checkHealth(clock);
      return undefined;
    } catch (error) {
      if (!(error instanceof ProtocolError)) return explain(error, name);
      this.#speaker.link.terminate(Pdu.hostTerminate, error.fault);
      return protocolError(name, error);
    }
  }

  /** Resets the connections, so that what they still hold cannot reach the target later and keep the controller alive. */
  close(): void {
    this.#stopJoining(Infinity);
    for (const { link } of this.#queues) link.close(true);
    this.#parts.sockets.stopHeartbeat();
  }

  #adopt(joined: QueueLink): HostQueue {
    const { requests, traffic, complete } = this.#parts;
    joined.link.batch(this.association.controller.route.remote.batching, traffic);
    const queue = new HostQueue(this.association, joined, requests, complete);
    this.#queues.push(queue);
    return queue;
  }

  /** A write that is sent into a connection that has already ended would raise the fence for nothing. */
  #catchUp(clock: Clock): void {
    if (this.#joining !== undefined && this.#tickNs < clock.nowNs - STALE_NS) this.#stopJoining(0);
    for (const queue of this.#queues) {
      this.#speaker = queue;
      queue.receive(clock);
      if (queue.link.errno !== 0) throw linkError(this.association.name, queue.link.errno);
    }
    // With commands outstanding, the silence may be this thread's own fault, so it sends before it judges.
    const wasIdle = this.#queues.every((queue) => queue.outstanding === 0);
    if (wasIdle && clock.nowNs >= this.#checkNs) this.#checkHealth(clock);
  }

  #join(joining: Steps<QueueLink>, clock: Clock): void {
    try {
      const step = joining.next();
      this.#tickNs = clock.nowNs + ATTEMPT_TICK_NS;
      if (!step.done) return;
      this.#urgent = this.#adopt(step.value);
      this.#parts.counts.urgentQueues++;
      this.#stopJoining(Infinity);
    } catch {
      // The target may have no connection to spare. `urgentQueues` in the disk's statistics does not rise then.
      this.#stopJoining(clock.nowNs + REJOIN_PAUSE_NS);
    }
  }

  #stopJoining(retryNs: number): void {
    abandon(this.#joining);
    this.#joining = undefined;
    this.#joinNs = retryNs;
    this.#tickNs = Infinity;
  }

  /** Returns whether anything arrived. */
  #serve(queue: HostQueue, clock: Clock, maxDataBytes: number): boolean {
    const { link } = queue;
    this.#speaker = queue;
    queue.transmit(clock, maxDataBytes);
    const received = queue.receive(clock);
    if (received && queue.needsService) queue.transmit(clock, maxDataBytes === NO_LIMIT ? NO_LIMIT : 0);
    // A target that drains sends its last answers just before it closes.
    while (link.errno !== 0) if (!queue.receive(clock)) throw linkError(this.association.name, link.errno);
    return received;
  }

  #checkHealth(clock: Clock): void {
    const { name, controller, reportsAnaChanges } = this.association;
    const { keepAliveTimeoutNs, ioTimeoutNs, digests } = controller.route.remote;
    this.#checkNs = clock.nowNs + Math.min(keepAliveTimeoutNs, ioTimeoutNs) / (2 * KEEP_ALIVES_PER_TIMEOUT);
    const { errno, silentNs, messages, answerBytes } = this.#parts.sockets.heartbeat();
    if (errno !== 0) throw linkError(name, errno);
    const silent = (what: string, ns: number) =>
      new QpairError('ETIMEDOUT', `${name} answered no ${what} for ${formatDuration(ns)}`);
    if (silentNs > keepAliveTimeoutNs) throw silent('keep-alive', keepAliveTimeoutNs);
    if (this.#queues.some((queue) => queue.silentNs(clock) > ioTimeoutNs)) throw silent('request', ioTimeoutNs);
    // Besides the keep-alives, the admin queue has only the request for an event, so a response too many is the event.
    const responseBytes = Response.bytes + ((digests & PduFlag.headerDigest) === 0 ? 0 : DIGEST_BYTES);
    this.hasEvent ||= reportsAnaChanges && answerBytes > messages * responseBytes;
  }
}
