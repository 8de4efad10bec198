import { LogPage } from '../../nvme/admin.js';
import { AdminOp, type Command } from '../../nvme/command.js';
import { Cc, Csts, encodeCapabilities, Register } from '../../nvme/controller.js';
import { Feature } from '../../nvme/features.js';
import { Cns, IDENTIFY_BYTES } from '../../nvme/identify.js';
import { DO_NOT_RETRY, Status } from '../../nvme/status.js';
import { DISCOVERY_NQN, EIGHT_BYTES, FabricsOp } from '../connect.js';
import type { Endpoint } from '../sockets.js';
import { MAX_ASYNC_EVENTS, MAX_KEEP_ALIVE_MS, MAX_QUEUE_ENTRIES, NAMESPACE_ID } from './limits.js';
import {
  commandSetPage,
  controllerPage,
  descriptorsPage,
  discoveryLog,
  namespacePage,
  QUEUE_COUNT,
  VERSION,
} from './pages.js';
import { Kelvin } from './smart.js';
import type { ServedNamespace } from './store.js';

export interface Answer {
  readonly status?: number;
  readonly result?: number;
  /** Cut or padded with zeros to the length that the command asked for. */
  readonly data?: Buffer;
}

/** The one subsystem that a target exports. */
export interface Export {
  readonly nqn: string;
  readonly uuid: Buffer;
  readonly store: ServedNamespace;
  allows(hostNqn: string): boolean;
}

/** Who made a controller, from its Connect command. */
export interface Admission {
  readonly subsystemNqn: string;
  readonly hostNqn: string;
  readonly hostId: string;
  readonly keepAliveMs: number;
}

/** A connection, as its controller sees it. */
export interface ControllerQueue {
  close(): void;
}

const CAP = Number(
  encodeCapabilities({ maxQueueEntries: MAX_QUEUE_ENTRIES, timeoutMs: 15_000, doorbellStrideBytes: 4 }),
);
const NOT_ABORTED = 1;
/** The CNS values of the Identify pages that are specific to an I/O command set. */
const CommandSetCns = { namespace: 5, controller: 6 } as const;
const TEMPERATURE_THRESHOLD = 0x04;
/** In dword 11 of that feature: the lower threshold is meant, and not the upper one. */
const UNDER_TEMPERATURE = 1 << 20;
const EMPTY = Buffer.alloc(0);

export function refuse(status: number, result = 0): Answer {
  return { status: status | DO_NOT_RETRY, result };
}

function logFrom(log: Buffer, offset: number): Answer {
  return offset % 4 !== 0 || offset > log.length ? refuse(Status.invalidField) : { data: log.subarray(offset) };
}

/** One host's association: its properties, its admin commands and its queues. */
export class TargetController {
  readonly id: number;
  readonly admission: Admission;
  /** By queue id. The admin queue is 0. */
  readonly queues = new Map<number, ControllerQueue>();
  keepAliveMs: number;
  /** When its host last gave a sign of life. */
  heardNs = 0;

  readonly #export: Export;
  readonly #local: Endpoint;
  #cc = 0;
  #csts = 0;
  #flushing = false;
  #eventMask = 0;
  #eventRequests = 0;

  constructor(id: number, admission: Admission, exported: Export, local: Endpoint) {
    this.id = id;
    this.admission = admission;
    this.keepAliveMs = Math.min(admission.keepAliveMs, MAX_KEEP_ALIVE_MS);
    this.#export = exported;
    this.#local = local;
  }

  get ready(): boolean {
    return (this.#csts & Csts.ready) !== 0;
  }

  /** Whether an I/O queue with this id can be added. */
  accepts(queueId: number): boolean {
    return this.ready && !this.queues.has(queueId);
  }

  get #discovery(): boolean {
    return this.admission.subsystemNqn === DISCOVERY_NQN;
  }

  /** Runs an admin or fabrics command. Returns undefined for an Asynchronous Event Request, which stays outstanding. */
  execute(command: Required<Command>): Answer | undefined {
    if (command.opcode === AdminOp.fabrics) return this.#property(command);
    if (!this.ready) return refuse(Status.commandSequenceError);
    switch (command.opcode) {
      case AdminOp.keepAlive:
        return {};
      case AdminOp.identify:
        return this.#identify(command.dword10 & 0xff, command.namespaceId);
      case AdminOp.getLogPage:
        return this.#log(command.dword10 & 0xff, command.dword12 + command.dword13 * 2 ** 32);
      case AdminOp.getFeatures:
        return this.#feature(command.dword10 & 0xff, command.dword11);
      case AdminOp.setFeatures:
        return this.#setFeature(command.dword10 & 0xff, command.dword11);
      case AdminOp.asyncEventRequest:
        return ++this.#eventRequests <= MAX_ASYNC_EVENTS ? undefined : refuse(Status.asyncEventLimit);
      case AdminOp.abort:
        return { result: NOT_ABORTED };
      default:
        return refuse(Status.invalidOpcode);
    }
  }

  /**
   * Records that a PDU arrived from the host. If the host set a keep-alive timeout, only the admin queue counts,
   * because delayed I/O commands could otherwise keep alive a controller that the host has abandoned.
   */
  noteActivity(queueId: number, nowNs: number): void {
    if (queueId === 0 || this.keepAliveMs === 0) this.heardNs = nowNs;
  }

  /** Closes the admin queue, and so all the others. */
  end(): void {
    this.queues.get(0)?.close();
  }

  closeIoQueues(): void {
    for (const [id, queue] of this.queues) if (id !== 0) queue.close();
  }

  #property({ namespaceId, dword10, dword11: offset, dword12: value }: Required<Command>): Answer {
    const kind = namespaceId & 0xff;
    if (kind === FabricsOp.connect) return refuse(Status.commandSequenceError);
    if (kind !== FabricsOp.getProperty && kind !== FabricsOp.setProperty) return refuse(Status.invalidOpcode);
    if ((dword10 & 7) !== (offset === Register.cap ? EIGHT_BYTES : 0)) return refuse(Status.invalidField);
    if (kind === FabricsOp.setProperty)
      return offset === Register.cc ? this.#configure(value) : refuse(Status.invalidField);
    const values: Record<number, number | undefined> = {
      [Register.cap]: CAP,
      [Register.vs]: VERSION,
      [Register.cc]: this.#cc,
      [Register.csts]: this.#csts,
    };
    const result = values[offset];
    return result === undefined ? refuse(Status.invalidField) : { result };
  }

  #configure(cc: number): Answer {
    const changed = cc ^ this.#cc;
    this.#cc = cc;
    if ((changed & Cc.enable) !== 0) {
      this.#csts = (cc & Cc.enable) !== 0 ? Csts.ready : 0;
      this.#eventRequests = 0;
      this.closeIoQueues();
    }
    if ((changed & cc & Cc.shutdownMask) !== 0) void this.#shutDown();
    return {};
  }

  async #shutDown(): Promise<void> {
    this.#csts = (this.#csts & ~Csts.shutdownMask) | Csts.shutdownUnderWay;
    if (this.#flushing) return;
    this.#flushing = true;
    try {
      if (this.#export.store.writable && !this.#discovery) await this.#export.store.disk.flush();
      if ((this.#csts & Csts.shutdownUnderWay) !== 0) this.#csts ^= Csts.shutdownUnderWay | Csts.shutdownComplete;
    } catch {
      this.#csts |= Csts.fatal;
    }
    this.#flushing = false;
  }

  #identify(cns: number, namespaceId: number): Answer {
    const { store, uuid } = this.#export;
    if (cns === Cns.controller) return { data: controllerPage(this.admission.subsystemNqn, this.id, store) };
    if (this.#discovery) return refuse(Status.invalidField);
    if (cns === CommandSetCns.namespace) return { data: EMPTY };
    if (cns === CommandSetCns.controller) return { data: commandSetPage(store) };
    if (cns === Cns.activeNamespaces) {
      const data = Buffer.alloc(IDENTIFY_BYTES);
      if (namespaceId < NAMESPACE_ID) data.writeUInt32LE(NAMESPACE_ID);
      return { data };
    }
    if (cns !== Cns.namespace && cns !== Cns.descriptors) return refuse(Status.invalidField);
    if (namespaceId !== NAMESPACE_ID) return refuse(Status.invalidNamespace);
    return { data: cns === Cns.namespace ? namespacePage(store) : descriptorsPage(uuid) };
  }

  #log(page: number, offset: number): Answer {
    if (this.#discovery) {
      if (page !== LogPage.discovery) return refuse(Status.invalidLogPage);
      const nqn = this.#export.allows(this.admission.hostNqn) ? this.#export.nqn : undefined;
      return logFrom(discoveryLog(nqn, this.#local), offset);
    }
    if (page === LogPage.health) return logFrom(this.#export.store.counts.page(), offset);
    // Every controller must have these two as well. There is nothing to put in them.
    return page === LogPage.errors || page === LogPage.firmware ? { data: EMPTY } : refuse(Status.invalidLogPage);
  }

  #feature(feature: number, selector: number): Answer {
    if (feature === TEMPERATURE_THRESHOLD) return { result: (selector & UNDER_TEMPERATURE) === 0 ? Kelvin.warning : 0 };
    if (feature === Feature.queueCount) return { result: QUEUE_COUNT };
    if (feature === Feature.keepAliveTimer) return { result: this.keepAliveMs };
    if (feature === Feature.asyncEvents) return { result: this.#eventMask };
    return feature === Feature.volatileWriteCache ? { result: 1 } : refuse(Status.invalidField);
  }

  #setFeature(feature: number, value: number): Answer {
    if (feature === Feature.volatileWriteCache || feature === TEMPERATURE_THRESHOLD) {
      return refuse(Status.featureNotChangeable);
    }
    if (feature === Feature.keepAliveTimer) this.keepAliveMs = Math.min(value, MAX_KEEP_ALIVE_MS);
    if (feature === Feature.asyncEvents) this.#eventMask = value;
    return this.#feature(feature, value);
  }
}
