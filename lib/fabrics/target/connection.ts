import { constants } from 'node:os';
import { errnoText, messageOf, show } from '../../base/errors.js';
import { type Clock, Mark } from '../../base/request.js';
import { formatDuration } from '../../base/units.js';
import { AdminOp, COMMAND_BYTES, type Command, decodeCommand } from '../../nvme/command.js';
import { Status } from '../../nvme/status.js';
import { IN_BAND_PROTOCOL } from '../auth/messages.js';
import { TargetAuthentication } from '../auth/target.js';
import { AUTHENTICATION_REQUIRED, ConnectDemand, FabricsOp, NO_FLOW_CONTROL, PROBE_QUEUE_ID } from '../connect.js';
import { Link, type Traffic } from '../link.js';
import { BOTH_DIGESTS, Capsule, Common, Fault, Init, MAX_DATA_BYTES, Pdu, ProtocolError, Terminate } from '../pdu.js';
import { type Endpoint, Event, formatEndpoint, type Sockets } from '../sockets.js';
import { type Answer, type ControllerQueue, refuse, type TargetController } from './controller.js';
import { MAX_CAPSULE_DATA_BYTES } from './limits.js';
import type { ServeSettings } from './options.js';
import { TargetQueue } from './queue.js';
import { Responder } from './responder.js';
import type { QueueGrant, Subsystem } from './subsystem.js';

/** The server, as its connections see it. */
export interface ServerContext {
  readonly sockets: Sockets;
  readonly settings: ServeSettings;
  readonly subsystem: Subsystem;
  readonly traffic: Traffic;
  readonly clock: Clock;
  /** While true, new commands are left unanswered, for their hosts to send again elsewhere or later. */
  readonly draining: boolean;
  /** Whether several connections had events in the last turn. */
  readonly isCrowded: boolean;
  warn(message: string): void;
  /** Asks for a call of `transmit`, once the completions at hand are in. */
  schedule(connection: Connection): void;
  /** `work` settles when the disk has none of its commands left. */
  closed(connection: Connection, work: Promise<void>): void;
}

type ReceivedCommand = Required<Command> & { id: number };

const MAX_ALIGNMENT = 31;

/**
 * One TCP connection at the target, which carries one NVMe queue. It exchanges ICReq and ICResp, then takes a Connect
 * command that makes it an admin queue or an I/O queue. If the target has keys, the host must then authenticate. After
 * that it passes admin commands to its `TargetController`, or I/O commands to its `TargetQueue`. A protocol error or a
 * stall closes this connection, along with the controller's I/O queues if it is the admin queue. Other hosts are not
 * affected.
 */
export class Connection implements ControllerQueue {
  readonly link: Link;
  /** For the server: whether it is in the list of those to transmit. */
  scheduled = false;

  readonly #server: ServerContext;
  readonly #peer: string;
  readonly #local: Endpoint;
  readonly #acceptedNs: number;
  #state: 'new' | 'greeted' | 'connected' | 'closed' = 'new';
  #responder: Responder;
  /** Undefined if the target has no keys, and before Connect. */
  #authentication: TargetAuthentication | undefined;
  /** What the connection becomes when its host has authenticated. Until then it has no controller and no I/O queue. */
  #pending: QueueGrant | undefined;
  #controller: TargetController | undefined;
  #queueId = 0;
  #io: TargetQueue | undefined;
  /** The last time at which no PDU was half received. */
  #wholeNs: number;
  /** The last time at which the peer was seen to keep up with what it is sent. */
  #readingNs: number;
  #progress = 0;

  constructor(server: ServerContext, id: number) {
    this.#server = server;
    this.#peer = formatEndpoint(server.sockets.peer(id));
    this.#local = server.sockets.local(id);
    this.link = new Link(server.sockets, id);
    this.#responder = new Responder(this.link, 0, 2, true);
    this.#acceptedNs = server.clock.nowNs;
    this.#wholeNs = server.clock.nowNs;
    this.#readingNs = server.clock.nowNs;
  }

  get dueNs(): number {
    return this.#state === 'closed' ? Infinity : this.link.writer.freights.dueNs;
  }

  /** True once the peer's kernel has the answer to every command that was taken. */
  get drained(): boolean {
    return (
      (this.#io?.idle ?? true) && !this.link.blocked && this.#server.sockets.unacknowledgedBytes(this.link.id) === 0
    );
  }

  onEvents(events: number): void {
    // After a reset, what remains in the socket is not read, because the host has abandoned those commands and may
    // already have sent them again on a new connection.
    if ((events & Event.broken) !== 0) this.link.errno ||= constants.errno.ECONNRESET;
    try {
      this.link.resume();
      if ((events & Event.readable) !== 0) this.#receive();
    } catch (error) {
      this.#fail(error);
    }
    this.transmit();
  }

  transmit(): void {
    if (this.#state === 'closed') return;
    const { errno } = this.link;
    try {
      if (errno === 0) this.#io?.transmit(this.#server.clock, this.#server.isCrowded);
    } catch (error) {
      this.#fail(error);
    }
    if (this.link.errno === constants.errno.ENOBUFS) this.#drop('it does not read what it is sent');
    else if (this.link.errno === constants.errno.ECONNRESET || this.link.errno === constants.errno.EPIPE)
      this.#onHangUp();
    else if (this.link.errno !== 0) this.#drop(errnoText(this.link.errno));
  }

  /** Drops a peer that has stalled or gone silent. */
  checkTimeouts(): void {
    const { clock, settings } = this.#server;
    const link = this.link;
    if (!link.blocked || link.progress !== this.#progress) this.#readingNs = clock.nowNs;
    this.#progress = link.progress;
    const limitNs = settings.idleTimeoutMs * 1e6;
    const tooEarlyNs = clock.nowNs - limitNs;
    const stall = (what: string, ns = limitNs) => this.#drop(`${what} for ${formatDuration(ns)}`);
    const authenticatingNs = this.#pending === undefined ? this.#authentication?.startedNs : this.#acceptedNs;
    if ((authenticatingNs ?? Infinity) < tooEarlyNs) stall('it left its authentication unfinished');
    else if (this.#controller === undefined && this.#acceptedNs < tooEarlyNs) stall('it did not connect a queue');
    else if (link.reader.midPdu && this.#wholeNs < tooEarlyNs) stall('it left a PDU unfinished');
    else if (this.#readingNs < tooEarlyNs) stall('it read nothing');
    else if (!link.blocked && (this.#io?.oldestR2tNs ?? Infinity) < tooEarlyNs) stall('it left an R2T unanswered');
    else if (this.#controller !== undefined && this.#queueId === 0) {
      const silenceNs = this.#controller.keepAliveMs * 1e6 || limitNs;
      if (clock.nowNs - this.#controller.heardNs > silenceNs) stall('it sent no keep-alive', silenceNs);
    }
  }

  close(): void {
    if (this.#state === 'closed') return;
    this.#state = 'closed';
    this.link.close(this.link.blocked);
    const { subsystem } = this.#server;
    const work = this.#io?.stop() ?? Promise.resolve();
    const controller = this.#controller;
    controller?.queues.delete(this.#queueId);
    if (controller !== undefined && this.#queueId === 0) {
      subsystem.controllers.delete(controller.id);
      controller.closeIoQueues();
    }
    this.#server.closed(this, work);
  }

  #drop(why: string): void {
    if (this.#state === 'closed') return;
    this.close();
    this.#server.warn(`dropped ${this.#peer}: ${why}`);
  }

  #onHangUp(): void {
    const fault = this.#authentication?.fault ?? (this.#pending && 'left without authenticating');
    if (fault === undefined) this.close();
    else this.#dropHost(fault);
  }

  /** `fault` is the rest of a sentence about the host. */
  #dropHost(fault: string): void {
    const controller = this.#pending?.controller ?? this.#controller;
    this.#drop(`the host ${show(controller?.admission.hostNqn)} ${fault}`);
  }

  #fail(error: unknown): void {
    if (error instanceof ProtocolError) this.link.terminate(Pdu.targetTerminate, error.fault);
    this.#drop(error instanceof ProtocolError ? `it sent ${error.message}` : messageOf(error));
  }

  #receive(): void {
    const link = this.link;
    const clock = this.#server.clock;
    if (!link.reader.midPdu) this.#wholeNs = clock.nowNs;
    if (link.errno !== 0 || !link.receive()) return;
    while (link.errno === 0 && link.reader.next()) {
      this.#wholeNs = clock.nowNs;
      this.#dispatch(link.reader.type);
      this.#controller?.noteActivity(this.#queueId, clock.nowNs);
    }
  }

  #dispatch(type: number): void {
    const reader = this.link.reader;
    if (type === Pdu.command && (this.#state === 'connected' || this.#state === 'greeted')) {
      if (reader.dataLength > MAX_CAPSULE_DATA_BYTES) {
        throw new ProtocolError(Fault.limit, `a capsule with ${reader.dataLength} bytes of data`);
      }
      if (this.#server.draining) return;
      if (this.#io !== undefined && reader.uint8(Capsule.opcode) !== AdminOp.fabrics) this.#io.onCommand();
      else this.#onAdminCommand();
    } else if (type === Pdu.hostData && this.#io !== undefined) {
      this.#io.onData();
    } else if (type === Pdu.initRequest && this.#state === 'new') {
      this.#greet();
    } else if (type === Pdu.hostTerminate) {
      this.#drop(`it ended the connection with status ${reader.uint16(Terminate.fault)}`);
    } else {
      throw new ProtocolError(Fault.sequence, `a PDU of type ${type} out of turn`);
    }
  }

  #greet(): void {
    const reader = this.link.reader;
    if (reader.uint16(Init.version) !== 0 || reader.uint8(Init.alignment) > MAX_ALIGNMENT) {
      throw new ProtocolError(Fault.unsupported, 'an ICReq with an unknown version or alignment');
    }
    const digests = reader.uint8(Init.digests) & BOTH_DIGESTS;
    this.link.sendInit(Pdu.initResponse, digests, MAX_DATA_BYTES);
    this.link.agree(digests);
    this.#state = 'greeted';
  }

  /** Takes a command of the admin queue, or a fabrics command of any queue. */
  #onAdminCommand(): void {
    const reader = this.link.reader;
    const command = decodeCommand(reader.header(Common.bytes, COMMAND_BYTES));
    const type = command.opcode === AdminOp.fabrics ? command.namespaceId & 0xff : undefined;
    if (this.#state === 'greeted') {
      if (type !== FabricsOp.connect) throw new ProtocolError(Fault.sequence, 'a command before Connect');
      this.#connect(command);
      return;
    }
    this.#responder.consume();
    const authenticates = type === FabricsOp.authenticationSend || type === FabricsOp.authenticationReceive;
    if (authenticates && this.#authentication !== undefined) {
      this.#authenticate(this.#authentication, command, type === FabricsOp.authenticationSend);
    } else if (this.#controller === undefined) {
      this.#answer(command.id, refuse(AUTHENTICATION_REQUIRED));
      this.#dropHost('sent a command before the end of authentication');
    } else {
      const answer = this.#queueId === 0 ? this.#controller.execute(command) : refuse(Status.invalidOpcode);
      if (answer !== undefined) this.#answer(command.id, answer, reader.uint32(Capsule.dataLength));
    }
  }

  /** Runs an Authentication Send, whose message must be in its capsule, or an Authentication Receive. */
  #authenticate(authentication: TargetAuthentication, command: ReceivedCommand, sends: boolean): void {
    const reader = this.link.reader;
    const bytes = sends ? reader.dataLength : reader.uint32(Capsule.dataLength);
    if (
      command.dword10 >>> 8 !== IN_BAND_PROTOCOL >>> 8 ||
      command.dword11 !== bytes ||
      bytes === 0 ||
      bytes > MAX_DATA_BYTES
    ) {
      this.#answer(command.id, refuse(Status.invalidField));
      return;
    }
    if (sends) authentication.take(reader.data(), this.#server.clock.nowNs);
    this.#answer(command.id, sends ? {} : { data: authentication.give(bytes) }, bytes);
    if (authentication.refusal !== undefined) {
      // On an I/O queue, the answer may still lie in a freight.
      this.transmit();
      this.#dropHost(authentication.refusal);
    } else if (authentication.passed && this.#pending !== undefined) {
      this.#open(this.#pending);
    }
  }

  #answer(commandId: number, { status = 0, result = 0, data }: Answer, wantedBytes = 0): void {
    if (data === undefined) this.#responder.respond(commandId, status, result, Mark.urgent);
    else if (wantedBytes === 0 || wantedBytes > MAX_DATA_BYTES)
      this.#answer(commandId, refuse(Status.dataLengthInvalid));
    else this.#responder.respondWith(commandId, Buffer.concat([data], wantedBytes), Mark.urgent);
  }

  #connect(command: ReceivedCommand): void {
    const { subsystem, settings } = this.#server;
    const verdict = subsystem.admit(command, this.link.reader.data(), this.#local);
    if ('answer' in verdict) {
      this.#answer(command.id, verdict.answer);
      if (verdict.why === undefined) this.close();
      else this.#drop(verdict.why);
      return;
    }
    const { controller, queueId, entries } = verdict;
    const demands = subsystem.demandsAuthentication(controller);
    this.#authentication = settings.keys && new TargetAuthentication(settings.keys, controller.admission);
    this.#responder = new Responder(this.link, queueId, entries, (command.dword11 & NO_FLOW_CONTROL) === 0);
    this.#responder.consume();
    this.#state = 'connected';
    this.#answer(command.id, { result: controller.id | (demands ? ConnectDemand.authentication : 0) });
    if (demands) this.#pending = verdict;
    else this.#open(verdict);
  }

  #open(grant: QueueGrant): void {
    const { subsystem, settings, traffic } = this.#server;
    const { controller, queueId } = grant;
    this.#pending = undefined;
    if (queueId === PROBE_QUEUE_ID) {
      // The host then repeats its Connect, and is told that the controller is gone.
      controller.end();
      this.#state = 'greeted';
      return;
    }
    if (!subsystem.install(grant, this)) {
      this.#drop(`its queue ${queueId} was taken, or its controller ended, while it authenticated`);
      return;
    }
    this.#controller = controller;
    this.#queueId = queueId;
    if (queueId === 0) return;
    this.link.batch(settings.batching, traffic);
    this.#io = new TargetQueue(this.link, this.#responder, subsystem.store, () => this.#server.schedule(this));
  }
}
