import { constants } from 'node:os';
import type { Failure } from '../../base/errors.js';
import { Flag, RequestTable, type Wait, WaitMode } from '../../base/request.js';
import { nowNs, system } from '../../base/system.js';
import { afterDelay, type RealTimer } from '../../base/timers.js';
import { Warnings } from '../../base/warnings.js';
import { DISCONNECTED, HostSession, type SessionParts } from '../../fabrics/host/session.js';
import type { Sockets } from '../../fabrics/sockets.js';
import { transferBoundary } from '../../nvme/identify.js';
import { type Backend, type BackendStats, type Device, NO_DESCRIPTOR, READY } from '../backend.js';

const CHORE_MS = 2;

/** Waits on an NVMe/TCP session as it is told. The socket stands in for the completion ring. */
export class TcpBackend implements Backend {
  readonly table: RequestTable;
  readonly device: Device;
  readonly #session: HostSession;
  readonly #sockets: Sockets;
  readonly #descriptor: Int32Array;
  readonly #event = new Int32Array(2);
  readonly #system = system();
  #loudInFlight = 0;
  #completed = 0;
  #loudCompleted = 0;
  #sleeps = 0;
  #polls = 0;
  #choreTimer: RealTimer | undefined;

  constructor(parts: Omit<SessionParts, 'complete'>, polling: Device['polling']) {
    const { abilities, namespace, identity, maxTransferBytes, maxZeroesBytes } = parts.first;
    this.table = new RequestTable(parts.depth);
    this.device = {
      engine: 'tcp',
      polling,
      sizeBytes: namespace.sizeBytes,
      blockSize: namespace.blockSize,
      direct: true,
      memoryAlignment: 1,
      maxTransferBytes,
      maxZeroesBytes,
      boundaryBytes: transferBoundary(namespace),
      retryDelaysMs: abilities.retryDelaysMs,
      origin: { kind: 'namespace', identity },
      warnings: new Warnings(...parts.paths.findings),
    };
    this.#sockets = parts.sockets;
    this.#descriptor = Int32Array.of(parts.sockets.descriptor());
    this.#session = new HostSession({ ...parts, complete: (slot, result) => this.#complete(slot, result) });
  }

  enter(submitCount: number, wait: Wait): number {
    this.#completed = 0;
    this.#loudCompleted = 0;
    wait.nowNs = nowNs();
    for (let index = 0; index < submitCount; index++) this.#submit(this.table.submissions[index], wait);
    for (;;) {
      this.#session.step(wait);
      wait.nowNs = nowNs();
      if (this.#satisfies(wait)) break;
      if (wait.mode === WaitMode.sleep) this.#sleep(wait);
      else this.#spin(wait);
    }
    if (this.#session.inFlight === 0) this.#planChores();
    return this.#completed;
  }

  arm(wait: Wait): number {
    const dueNs = this.#session.dueNs;
    if (dueNs <= wait.nowNs) return READY;
    wait.untilNs = Math.min(wait.untilNs, dueNs);
    return this.#listens(wait) ? this.#descriptor[0] : NO_DESCRIPTOR;
  }

  describe(result: number): Failure | undefined {
    if (result === DISCONNECTED) return this.#session.failure;
    if (result === -constants.errno.EOPNOTSUPP)
      return { code: 'EOPNOTSUPP', cause: 'the remote drive cannot trim', cure: null };
    return undefined;
  }

  stats(): BackendStats {
    const { traffic, counts, fenceTimeouts } = this.#session;
    return {
      wakeups: this.#sleeps,
      systemCalls: traffic.sends + traffic.receives + this.#sleeps + this.#polls,
      helperCpuNs: this.#sockets.heartbeat().cpuNs,
      details: { ...traffic.stats(), ...counts, fenceTimeouts },
    };
  }

  close(): Promise<void> {
    this.#choreTimer?.close();
    return this.#session.close();
  }

  /** With no request in flight nothing calls `enter`, so a timer finishes the connections that are half made. */
  #planChores(): void {
    if (this.#choreTimer === undefined && this.#session.hasChores)
      this.#choreTimer = afterDelay(this.#doChores, CHORE_MS).unref();
  }

  readonly #doChores = (): void => {
    this.#choreTimer = undefined;
    if (this.#session.inFlight > 0) return;
    this.#session.step({ nowNs: nowNs() });
    this.#planChores();
  };

  #submit(slot: number, wait: Wait): void {
    const from = this.table;
    this.#session.requests.copyRequest(from, slot);
    if ((from.flags[slot] & Flag.quiet) === 0) this.#loudInFlight++;
    this.#session.submit(slot, wait);
  }

  #complete(slot: number, result: number): void {
    this.table.results[slot] = result;
    this.table.completions[this.#completed++] = slot;
    if ((this.#session.requests.flags[slot] & Flag.quiet) !== 0) return;
    this.#loudInFlight--;
    this.#loudCompleted++;
  }

  #satisfies(wait: Wait): boolean {
    if (wait.mode === WaitMode.look || wait.nowNs >= wait.untilNs) return true;
    if (wait.mode === WaitMode.poll) return this.#completed > 0 || this.#session.inFlight === 0;
    if (this.#session.inFlight === 0 && wait.untilNs === Infinity) return true;
    const loudReached = this.#loudCompleted > 0 && (this.#loudCompleted >= wait.loud || this.#loudInFlight === 0);
    return loudReached || (wait.count > 0 && this.#completed >= wait.count);
  }

  /**
   * Whether a sleep should end when the socket becomes readable. Any response makes it readable, quiet or loud, so the
   * socket is ignored only in a timed sleep that needs no response to end it.
   */
  #listens(wait: Wait): boolean {
    return this.#loudInFlight > 0 || wait.count > 0 || wait.untilNs === Infinity || this.#session.needsService;
  }

  /** It asks epoll, because each read of an empty socket takes the lock that arriving data needs. */
  #spin(wait: Wait): void {
    const untilNs = Math.min(wait.untilNs, this.#session.dueNs);
    for (let events = 0; events === 0 && wait.nowNs < untilNs; wait.nowNs = nowNs()) {
      events = this.#sockets.ready(this.#event);
      this.#polls++;
    }
  }

  #sleep(wait: Wait): void {
    const untilNs = Math.ceil(Math.min(wait.untilNs, this.#session.dueNs));
    if (untilNs <= wait.nowNs) return;
    if (this.#listens(wait)) this.#system.waitReadable(this.#descriptor, untilNs);
    else this.#system.sleepUntil(untilNs);
    this.#sleeps++;
    wait.nowNs = nowNs();
  }
}
