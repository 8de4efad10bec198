import { constants } from 'node:os';
import { errnoName, errnoText, QpairError, unsupported } from '../../base/errors.js';
import { Mark } from '../../base/request.js';
import { nowNs } from '../../base/system.js';
import { type Admin, runOrThrow } from '../../nvme/admin.js';
import { AdminOp, type Command, type Completion, encodeCommand } from '../../nvme/command.js';
import type { Registers } from '../../nvme/controller.js';
import type { Steps } from '../../nvme/steps.js';
import { EIGHT_BYTES, FabricsOp } from '../connect.js';
import { Cargo } from '../freights.js';
import { Link } from '../link.js';
import {
  Capsule,
  Common,
  DataKind,
  Fault,
  Init,
  Pdu,
  PduFlag,
  ProtocolError,
  Response,
  Terminate,
  Transfer,
  USES_SGL,
} from '../pdu.js';
import type { PduReader } from '../reader.js';
import { type Endpoint, formatEndpoint, type Sockets } from '../sockets.js';
import type { PduWriter } from '../writer.js';

const MIN_HOST_DATA_BYTES = 4096;
/** The command id of `post`. Keep Alive has 0. */
const POSTED_ID = 1;
const CURES: Readonly<Record<string, string>> = {
  ECONNREFUSED: 'start a target there, or check the address and port',
  ECONNRESET: 'the target closed the connection, and its log may say why',
  ETIMEDOUT: 'check the network, and that an NVMe/TCP target listens there',
};

/** The error for a connection that ended with an errno. */
export function linkError(name: string, errno: number): QpairError {
  const code = errnoName(errno);
  return new QpairError(code, `${name}: ${errnoText(errno)}`, {
    cure: CURES[code] ?? 'check the address and the network',
  });
}

export function protocolError(name: string, { message }: ProtocolError): QpairError {
  return new QpairError('ERR_QPAIR_PROTOCOL', `${name} sent ${message}`, {
    cure: 'check that it is a plain NVMe/TCP target',
  });
}

/** The error for a PDU that has no place here. */
export function unexpected(reader: PduReader): ProtocolError {
  const what =
    reader.type === Pdu.targetTerminate
      ? `a termination request with status ${reader.uint16(Terminate.fault)}`
      : `an unexpected PDU of type ${reader.type}`;
  return new ProtocolError(Fault.sequence, what);
}

/** Checks that a C2HData PDU continues a read of `totalBytes`, and returns how much of it has now come. */
export function continueRead(reader: PduReader, receivedBytes: number, totalBytes: number): number {
  const offset = reader.uint32(Transfer.offset);
  const length = reader.uint32(Transfer.length);
  if (offset !== receivedBytes || length !== reader.dataLength || length > totalBytes - offset) {
    throw new ProtocolError(Fault.range, `${length} bytes at offset ${offset} of a ${totalBytes}-byte read`);
  }
  return offset + length;
}

function writeCommand(writer: PduWriter, command: Command, id: number, data: Uint8Array, inCapsule: boolean): void {
  writer.begin(Cargo.command, Pdu.command, inCapsule ? data.length : 0);
  writer.copy(Common.bytes, encodeCommand(command, id));
  writer.uint8(Capsule.flags, USES_SGL);
  writer.uint32(Capsule.dataLength, data.length);
  writer.uint8(Capsule.dataKind, inCapsule ? DataKind.inCapsule : DataKind.transport);
  if (inCapsule) writer.copy(writer.dataField, data);
  writer.finish(Mark.urgent);
}

/** A host's connection while it is set up: one command at a time, each step without blocking. */
export class Channel implements Admin, Registers {
  readonly name: string;
  readonly link: Link;
  /** The most data that the target takes in one H2CData PDU. */
  maxDataBytes = 0;
  readonly #timeoutNs: number;
  readonly #sockets: Sockets;
  #commandId = 0;
  #owned = true;

  constructor(sockets: Sockets, endpoint: Endpoint, timeoutNs: number) {
    this.name = formatEndpoint(endpoint);
    this.link = new Link(sockets, sockets.connect(endpoint.address, endpoint.port));
    this.#timeoutNs = timeoutNs;
    this.#sockets = sockets;
  }

  /** Exchanges ICReq and ICResp. */
  *greet(digests: number): Steps<void> {
    this.link.sendInit(Pdu.initRequest, digests, 0);
    const reader = yield* this.#nextPdu(nowNs() + this.#timeoutNs);
    if (reader.type !== Pdu.initResponse) throw unexpected(reader);
    this.maxDataBytes = reader.uint32(Init.maxData);
    if (reader.uint16(Init.version) !== 0 || this.maxDataBytes < MIN_HOST_DATA_BYTES) {
      throw new ProtocolError(Fault.unsupported, 'an ICResp with an unknown version or too small a limit on data');
    }
    if (reader.uint8(Init.digests) !== digests) {
      throw unsupported(`${this.name} did not agree to the digests asked for`, 'change the setting digest');
    }
    this.link.agree(digests);
  }

  *run(command: Command, data: Uint8Array = new Uint8Array(0)): Steps<Completion> {
    const fabrics = command.opcode === AdminOp.fabrics;
    // Connect, Authentication Send and Set Features are the only commands here that send data.
    const sends = fabrics
      ? command.namespaceId !== FabricsOp.authenticationReceive
      : command.opcode === AdminOp.setFeatures;
    const id = this.#commandId++ & 0xfff;
    writeCommand(this.link.writer, command, id, data, sends && data.length > 0);
    const deadlineNs = nowNs() + this.#timeoutNs;
    const expectedBytes = sends ? 0 : data.length;
    let receivedBytes = 0;
    for (;;) {
      const reader = yield* this.#nextPdu(deadlineNs);
      let completion: Completion = { status: 0, result: 0 };
      if (reader.type === Pdu.targetData && reader.uint16(Transfer.commandId) === id) {
        const offset = receivedBytes;
        receivedBytes = continueRead(reader, offset, expectedBytes);
        data.set(reader.data(), offset);
        if ((reader.flags & PduFlag.success) === 0) continue;
      } else if (reader.type === Pdu.response && reader.uint16(Response.id) === id) {
        completion = { status: reader.uint16(Response.status) >> 1, result: reader.uint32(Response.result) };
      } else {
        throw unexpected(reader);
      }
      // An authentication message may be shorter than its buffer, and SPDK sends no padding.
      if (completion.status !== 0 || receivedBytes === expectedBytes || fabrics) return completion;
      throw new ProtocolError(Fault.range, `success after ${receivedBytes} of ${expectedBytes} bytes`);
    }
  }

  *read32(offset: number): Steps<number> {
    const command = { opcode: AdminOp.fabrics, namespaceId: FabricsOp.getProperty, dword11: offset };
    return yield* runOrThrow(this, `read property ${offset}`, command);
  }

  *read64(offset: number): Steps<bigint> {
    const command = { opcode: AdminOp.fabrics, namespaceId: FabricsOp.getProperty, dword11: offset };
    const low = yield* runOrThrow(this, `read property ${offset}`, { ...command, dword10: EIGHT_BYTES });
    // The reader still holds the response.
    return (BigInt(this.link.reader.uint32(Response.resultHigh)) << 32n) | BigInt(low);
  }

  *write32(offset: number, value: number): Steps<void> {
    const command = { opcode: AdminOp.fabrics, namespaceId: FabricsOp.setProperty, dword11: offset, dword12: value };
    yield* runOrThrow(this, `set property ${offset}`, command);
  }

  /** Sends a command that has no data, and does not wait for its answer. Only `keepAlive` may follow. */
  post(command: Command): void {
    writeCommand(this.link.writer, command, POSTED_ID, new Uint8Array(0), false);
  }

  /** Gives the connection away to a thread that sends Keep Alive on it, whatever JavaScript is doing. */
  keepAlive(intervalNs: number): void {
    const { id } = this.link;
    const sockets = this.#sockets;
    const writer = this.link.writerTo({
      carry: (freight) => sockets.startHeartbeat(id, freight.bytes, 0, freight.length, Math.round(intervalNs)),
    });
    writeCommand(writer, { opcode: AdminOp.keepAlive }, 0, new Uint8Array(0), false);
    this.#owned = false;
  }

  close(): void {
    if (this.#owned) this.link.close(false);
    this.#owned = false;
  }

  *#nextPdu(deadlineNs: number): Steps<PduReader> {
    const link = this.link;
    while (!link.reader.next()) {
      // The deadline is checked before the socket is read, so that a thread that was descheduled past the deadline
      // still reads once more before it times out.
      const late = nowNs() > deadlineNs;
      link.resume();
      if (link.receive()) continue;
      if (link.errno !== 0 || late) throw linkError(this.name, link.errno || constants.errno.ETIMEDOUT);
      yield;
    }
    return link.reader;
  }
}
