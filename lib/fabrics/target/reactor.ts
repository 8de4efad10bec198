import { explain, fromSyscall, messageOf } from '../../base/errors.js';
import { nowNs, system, type Waker } from '../../base/system.js';
import { nextTick, nextTurn } from '../../base/timers.js';
import { Traffic } from '../link.js';
import { type Endpoint, Event, formatEndpoint, net, type Sockets } from '../sockets.js';
import { Connection, type ServerContext } from './connection.js';
import { DRAIN_MS } from './limits.js';
import type { ServeSettings } from './options.js';
import type { ServedNamespace } from './store.js';
import { Subsystem } from './subsystem.js';

const ACCEPTS_PER_TURN = 64;
const INSPECT_NS = 250e6;
const DRAIN_INSPECT_NS = 5e6;
const LISTEN_CURES = {
  EADDRINUSE: 'choose another port, or port 0 for any free one',
  EADDRNOTAVAIL: "give one of this machine's addresses",
  EACCES: 'choose a port above 1023',
};
const SETTLED = Promise.resolve();

/**
 * Runs a target's sockets and timers from Node's event loop. In each turn it accepts new peers, lets each connection
 * with socket events read its PDUs, and sends what is due. At intervals it also drops peers that have stalled.
 *
 * One `Waker` starts a turn when any socket has an event or the earliest timer ends. When the disk completes commands,
 * their connections call `schedule`, and the responses are sent together from one microtask.
 */
export class Reactor implements ServerContext {
  readonly sockets: Sockets;
  readonly settings: ServeSettings;
  readonly subsystem: Subsystem;
  readonly traffic = new Traffic();
  readonly clock = { nowNs: nowNs() };
  readonly endpoint: Endpoint;
  readonly connections = new Map<number, Connection>();
  draining = false;
  isCrowded = false;
  warnings = 0;

  readonly #listener: number;
  readonly #descriptor: number;
  readonly #waker: Waker;
  readonly #events: Int32Array;
  /**
   * One promise for each closed connection, until the disk has finished its commands. Such a connection still holds its
   * buffers, so it counts towards `maxConnections`.
   */
  readonly #closingWork = new Set<Promise<void>>();
  /** The connections that have responses to send, or a freight whose timer is running. */
  readonly #scheduled: Connection[] = [];
  #transmitQueued = false;
  #accepting = true;
  /** When the waker should next start a turn, and whether it is about to be told so. */
  #untilNs = Infinity;
  #armQueued = false;
  #inspectNs = 0;
  #drainEndNs = Infinity;
  #onDrained: (() => void) | undefined;
  #stopped = false;

  constructor(store: ServedNamespace, settings: ServeSettings) {
    this.settings = settings;
    this.#events = new Int32Array(2 * (settings.maxConnections + 1));
    let sockets: Sockets | undefined;
    try {
      sockets = new (net().Sockets)();
      this.#listener = sockets.listen(settings.address, settings.port);
      this.endpoint = sockets.local(this.#listener);
      this.#waker = new (system().Waker)(() => this.#turn());
    } catch (error) {
      sockets?.close();
      throw fromSyscall(explain(error, `cannot listen on ${formatEndpoint(settings)}`, LISTEN_CURES), 'listen');
    }
    this.sockets = sockets;
    this.subsystem = new Subsystem(store, settings, this.endpoint.port);
    this.#descriptor = sockets.descriptor();
    this.#transmit();
  }

  warn(message: string): void {
    this.warnings++;
    // `onWarning` runs after the current turn, so that it cannot leave the server's state half updated if it throws or
    // closes the server.
    nextTick(() => this.settings.onWarning(message));
  }

  schedule(connection: Connection): void {
    this.#list(connection);
    if (this.#transmitQueued) return;
    this.#transmitQueued = true;
    // This runs after the reactions to all the promises that the disk has just settled.
    void SETTLED.then(this.#afterCompletions);
  }

  closed(connection: Connection, work: Promise<void>): void {
    this.connections.delete(connection.link.id);
    this.#closingWork.add(work);
    void work.then(() => this.#closingWork.delete(work));
  }

  /** Stops listening, answers the commands already taken, and closes every connection. Call it once. */
  async drain(): Promise<void> {
    this.draining = true;
    this.sockets.remove(this.#listener, false);
    this.#drainEndNs = nowNs() + DRAIN_MS * 1e6;
    this.#inspectNs = 0;
    await new Promise<void>((resolve) => {
      this.#onDrained = resolve;
      this.#transmit();
    });
    this.#stopped = true;
    for (const connection of this.connections.values()) connection.close();
    this.#waker.close();
    this.sockets.close();
    await Promise.all(this.#closingWork);
  }

  #list(connection: Connection): void {
    if (!connection.scheduled) this.#scheduled.push(connection);
    connection.scheduled = true;
  }

  #turn(): void {
    this.clock.nowNs = nowNs();
    const events = this.#events;
    const count = this.sockets.ready(events);
    this.isCrowded = count > 1;
    for (let index = 0; index < count; index++) {
      const id = events[2 * index];
      if (id === this.#listener) this.#accept();
      const connection = this.connections.get(id);
      if (connection === undefined) continue;
      connection.onEvents(events[2 * index + 1]);
      if (connection.dueNs !== Infinity) this.#list(connection);
    }
    // Timeouts are checked after the sockets are read, so that a stall of this thread does not look like silent peers.
    if (this.clock.nowNs >= this.#inspectNs) this.#checkTimeouts();
    this.#transmit();
  }

  readonly #afterCompletions = (): void => {
    this.#transmitQueued = false;
    this.clock.nowNs = nowNs();
    this.#transmit();
  };

  readonly #armForFreights = (): void => {
    this.#armQueued = false;
    if (!this.#stopped) this.#waker.arm(this.#descriptor, this.#untilNs);
  };

  #transmit(): void {
    if (this.#stopped) return;
    const scheduled = this.#scheduled;
    let untilNs = this.connections.size > 0 || this.draining || !this.#accepting ? this.#inspectNs : Infinity;
    let kept = 0;
    for (const connection of scheduled) {
      connection.transmit();
      connection.scheduled = connection.dueNs !== Infinity;
      if (connection.scheduled) scheduled[kept++] = connection;
      untilNs = Math.min(untilNs, connection.dueNs);
    }
    while (scheduled.length > kept) scheduled.pop();
    this.#untilNs = untilNs;
    if (this.#armQueued) return;
    // Setting a timer is costly, and most freights leave before this turn of the event loop has ended.
    this.#armQueued = kept > 0;
    if (this.#armQueued) nextTurn(this.#armForFreights);
    else this.#waker.arm(this.#descriptor, untilNs);
  }

  #accept(): void {
    for (let accepted = 0; accepted < ACCEPTS_PER_TURN; accepted++) {
      let id: number;
      try {
        id = this.sockets.accept(this.#listener);
      } catch (error) {
        // Out of descriptors, the listener would stay readable and spin the event loop.
        this.#watchListener(false);
        this.warn(`cannot take a connection: ${messageOf(error)}`);
        return;
      }
      if (id === 0) return;
      this.#admit(id);
    }
  }

  #admit(id: number): void {
    const { maxConnections } = this.settings;
    try {
      if (this.connections.size + this.#closingWork.size < maxConnections) {
        this.connections.set(id, new Connection(this, id));
        return;
      }
      this.warn(`refused ${formatEndpoint(this.sockets.peer(id))}: all ${maxConnections} connections are in use`);
    } catch (error) {
      this.warn(`cannot take a connection: ${messageOf(error)}`);
    }
    this.sockets.remove(id, false);
  }

  #watchListener(accepting: boolean): void {
    this.#accepting = accepting;
    this.sockets.watch(this.#listener, accepting ? Event.readable : 0);
  }

  #checkTimeouts(): void {
    const { nowNs } = this.clock;
    if (this.draining) {
      this.#inspectNs = nowNs + DRAIN_INSPECT_NS;
      if (nowNs > this.#drainEndNs || [...this.connections.values()].every(({ drained }) => drained))
        this.#onDrained?.();
      return;
    }
    this.#inspectNs = nowNs + Math.min(INSPECT_NS, (this.settings.idleTimeoutMs * 1e6) / 4);
    if (!this.#accepting) this.#watchListener(true);
    for (const connection of this.connections.values()) connection.checkTimeouts();
    for (const { keepAliveMs, heardNs } of this.subsystem.controllers.values()) {
      if (keepAliveMs > 0) this.#inspectNs = Math.min(this.#inspectNs, heardNs + keepAliveMs * 1e6);
    }
  }
}
