import { constants } from 'node:os';
import { arenas } from '../../base/arena.js';
import { changesData, fillsBuffer, hasRange, movesData, Op, storesBytes, unhandled } from '../../base/operations.js';
import { type Clock, Flag, Mark, type RequestTable, statusResult } from '../../base/request.js';
import { DEALLOCATE, FORCE_UNIT_ACCESS, OPCODES, RANGE_BYTES, RangeField } from '../../nvme/command.js';
import { Fifo } from '../fifo.js';
import { Cargo } from '../freights.js';
import type { Link } from '../link.js';
import {
  Capsule,
  DataKind,
  Fault,
  LOW_LATENCY,
  Pdu,
  PduFlag,
  ProtocolError,
  Response,
  Transfer,
  USES_SGL,
} from '../pdu.js';
import type { Association, QueueLink } from './association.js';
import { continueRead, unexpected } from './channel.js';

// A command's id has its slot in the low 12 bits and a generation count in the high 4, so that a late response to the
// slot's previous command is not taken for this one's. The generation is never 15, because the id 0xffff is reserved.
const SLOT_BITS = 12;
const SLOT_MASK = (1 << SLOT_BITS) - 1;
const GENERATIONS = 15;
const NOT_SENT = -1;

/** An R2T waits as four numbers: the command's id, the tag, the offset and the length. */
const R2T_NUMBERS = 4;
const MAX_R2TS_PER_COMMAND = 256;

/**
 * The host's end of one I/O connection. `add` queues a request, `transmit` turns queued requests into command PDUs and
 * answers R2Ts with write data, and `receive` copies read data into the request's buffer and completes requests. It
 * keeps no more commands outstanding than the controller allows. It lives only as long as its connection: each
 * `ActivePath` makes its own.
 */
export class HostQueue {
  readonly association: Association;
  readonly link: Link;
  /** While true, it sends no new command, and still sees those that it has sent to their end. */
  isPaused = false;
  readonly #maxPduDataBytes: number;
  readonly #requests: RequestTable;
  readonly #complete: (slot: number, result: number) => void;
  readonly #arenas = arenas();
  readonly #blocksPerByte: number;

  // Commands with and without in-capsule data wait in separate queues, so that a read never waits behind write data.
  readonly #commandPath = new Fifo<number>();
  readonly #dataPath = new Fifo<number>();
  readonly #r2ts = new Fifo<number>();

  readonly #ids: Int32Array;
  readonly #generations: Uint8Array;
  /** The bytes received for a read, or sent for a write. */
  readonly #moved: Int32Array;
  /** The bytes of a write that went in its capsule or were asked for. */
  readonly #granted: Int32Array;
  /** The place of each slot's latest payload among all those that were lent to freights. */
  readonly #loanNumbers: Float64Array;
  #loansMade = 0;
  #outstanding = 0;
  /** The requests that have been added and have not completed, and those among them that are not urgent. */
  #requestCount = 0;
  #backgroundCount = 0;
  #lastActivityNs = 0.5;
  #progress = 0;
  #awaitingR2t = 0;
  /** Commands sent in a row while the data path waited. */
  #overtakes = 0;

  /** A slot of `requests` must stay as it is from `add` until `complete`. */
  constructor(
    association: Association,
    { link, maxPduDataBytes }: QueueLink,
    requests: RequestTable,
    complete: (slot: number, result: number) => void,
  ) {
    this.association = association;
    this.link = link;
    this.#maxPduDataBytes = maxPduDataBytes;
    this.#requests = requests;
    this.#complete = complete;
    this.#blocksPerByte = 1 / association.namespace.blockSize;
    this.#ids = new Int32Array(requests.depth).fill(NOT_SENT);
    this.#generations = new Uint8Array(requests.depth);
    this.#moved = new Int32Array(requests.depth);
    this.#loanNumbers = new Float64Array(requests.depth);
    this.#granted = new Int32Array(requests.depth);
  }

  /** The commands that have been sent and not answered. */
  get outstanding(): number {
    return this.#outstanding;
  }

  get isEmpty(): boolean {
    return this.#requestCount === 0;
  }

  /** True if it has a request that is not urgent. */
  get hasBackground(): boolean {
    return this.#backgroundCount > 0;
  }

  /** True if a request cannot finish unless the host acts on what the socket brings. */
  get needsService(): boolean {
    return (
      this.#awaitingR2t > 0 ||
      this.#r2ts.length > 0 ||
      this.link.blocked ||
      this.#commandPath.length + this.#dataPath.length > 0
    );
  }

  /** When `transmit` must next be called, whatever the socket does. */
  get dueNs(): number {
    if (this.#r2ts.length > 0 && !this.link.blocked) return 0;
    const freights = this.link.writer.freights;
    return freights.waiting > 0 && freights.sendsEarly && !this.#mayJoin() ? 0 : freights.dueNs;
  }

  /** True if a write or trim has been sent, and not answered. */
  get hasUnansweredChange(): boolean {
    return this.#ids.some((id, slot) => id !== NOT_SENT && changesData(this.#requests.ops[slot]));
  }

  add(slot: number, clock: Clock): void {
    if (this.#requests.ops[slot] === Op.trim && !this.association.abilities.canDeallocate) {
      this.#complete(slot, -constants.errno.EOPNOTSUPP);
      return;
    }
    if (this.#requestCount++ === 0) this.#lastActivityNs = clock.nowNs;
    if (this.#requests.marks[slot] !== Mark.urgent) this.#backgroundCount++;
    (this.#capsuleBytes(slot) > 0 ? this.#dataPath : this.#commandPath).push(slot);
  }

  /** How long the target has left its requests without a sign. Call it at intervals, since it samples the socket's progress. */
  silentNs(clock: Clock): number {
    const { blocked, progress } = this.link;
    // A large write on a slow link is not silence, for as long as the socket keeps taking it.
    if (this.isEmpty || (blocked && progress !== this.#progress)) this.#lastActivityNs = clock.nowNs;
    this.#progress = progress;
    return clock.nowNs - this.#lastActivityNs;
  }

  /** Loads what may be sent, and lets the freights that are due leave. It answers no more R2Ts past `maxDataBytes`. */
  transmit(clock: Clock, maxDataBytes: number): void {
    const link = this.link;
    const { maxCommands } = this.association;
    link.resume();
    link.writer.freights.noteLoad(this.#requestCount);
    for (let dataBytes = 0; !link.blocked && link.errno === 0; ) {
      const room = this.#outstanding < maxCommands && !this.isPaused;
      // Commands without data go first, but at most `maxCommands` in a row. Otherwise writes would starve when the
      // target's queue is shallower than the host's.
      const commandFirst = this.#commandPath.length > 0 && this.#overtakes < maxCommands;
      if (room && commandFirst) this.#sendCommand(this.#commandPath.shift());
      else if (this.#r2ts.length > 0 && dataBytes < maxDataBytes) dataBytes += this.#answerR2t();
      else if (room && this.#dataPath.length > 0) this.#sendCommand(this.#dataPath.shift());
      else break;
    }
    const mayJoin = this.#mayJoin();
    link.writer.freights.settle(clock, mayJoin, mayJoin);
  }

  /** Takes in what has arrived, and returns whether anything had. Throws a `ProtocolError`. */
  receive(clock: Clock): boolean {
    if (!this.link.receive()) return false;
    this.#lastActivityNs = clock.nowNs;
    const reader = this.link.reader;
    while (reader.next()) {
      if (reader.type === Pdu.targetData) this.#onData();
      else if (reader.type === Pdu.response) this.#onResponse();
      else if (reader.type === Pdu.readyToTransfer) this.#onR2t();
      else throw unexpected(reader);
    }
    return true;
  }

  /**
   * Whether another PDU may soon join the waiting freights. That takes a command that has already reached the target,
   * since only such a command can bring an R2T, or a completion that prompts a new request.
   */
  #mayJoin(): boolean {
    return this.#outstanding > this.link.writer.freights.waiting;
  }

  /** The bytes that a request sends. */
  #payloadBytes(slot: number): number {
    const op = this.#requests.ops[slot];
    switch (op) {
      case Op.read:
      case Op.flush:
      case Op.writeZeroes:
        return 0;
      case Op.write:
        return this.#requests.lengths[slot];
      case Op.trim:
        return RANGE_BYTES;
      default:
        return unhandled(op);
    }
  }

  #capsuleBytes(slot: number): number {
    const bytes = this.#payloadBytes(slot);
    return bytes <= this.association.capsuleDataBytes ? bytes : 0;
  }

  #sendCommand(slot: number): void {
    const { ops, lengths, positions, flags, marks } = this.#requests;
    const writer = this.link.writer;
    const op = ops[slot];
    const payloadBytes = this.#payloadBytes(slot);
    const capsuleBytes = this.#capsuleBytes(slot);
    const generation = this.#generations[slot];
    const id = slot | (generation << SLOT_BITS);

    writer.begin(capsuleBytes > 0 ? Cargo.data : Cargo.command, Pdu.command, capsuleBytes);
    writer.uint8(Capsule.opcode, OPCODES[op]);
    writer.uint8(Capsule.flags, USES_SGL);
    writer.uint16(Capsule.id, id);
    writer.uint32(Capsule.namespaceId, this.association.namespace.id);
    writer.uint32(Capsule.dataLength, fillsBuffer(op) ? lengths[slot] : payloadBytes);
    writer.uint8(Capsule.dataKind, capsuleBytes > 0 ? DataKind.inCapsule : DataKind.transport);
    switch (op) {
      case Op.read:
      case Op.write:
      case Op.writeZeroes: {
        const access = storesBytes(op) && (flags[slot] & Flag.durable) !== 0 ? FORCE_UNIT_ACCESS : 0;
        writer.uint64(Capsule.dword10, positions[slot] * this.#blocksPerByte);
        writer.uint32(Capsule.dword12, (lengths[slot] * this.#blocksPerByte - 1) | access);
        if (marks[slot] === Mark.urgent) writer.uint32(Capsule.dword13, LOW_LATENCY);
        break;
      }
      case Op.trim:
        writer.uint32(Capsule.dword11, DEALLOCATE);
        break;
      case Op.flush:
        break;
      default:
        unhandled(op);
    }
    if (capsuleBytes > 0) this.#writePayload(slot, 0, capsuleBytes);
    writer.finish(marks[slot] as Mark);

    this.#generations[slot] = generation + 1 === GENERATIONS ? 0 : generation + 1;
    this.#ids[slot] = id;
    this.#moved[slot] = capsuleBytes;
    this.#granted[slot] = capsuleBytes;
    this.#outstanding++;
    if (capsuleBytes < payloadBytes) this.#awaitingR2t++;
    this.#overtakes = capsuleBytes === 0 && this.#dataPath.length > 0 ? this.#overtakes + 1 : 0;
  }

  #writePayload(slot: number, offset: number, length: number): void {
    const requests = this.#requests;
    const writer = this.link.writer;
    if (movesData(requests.ops[slot])) {
      const isLent = writer.putArena(requests.arenas[slot], requests.offsets[slot] + offset, length);
      if (isLent) this.#loanNumbers[slot] = ++this.#loansMade;
      return;
    }
    writer.uint32(writer.dataField, 0);
    writer.uint32(writer.dataField + RangeField.blocks, requests.lengths[slot] * this.#blocksPerByte);
    writer.uint64(writer.dataField + RangeField.firstBlock, requests.positions[slot] * this.#blocksPerByte);
  }

  /** Returns the bytes that it has loaded. */
  #answerR2t(): number {
    const id = this.#r2ts.shift();
    const tag = this.#r2ts.shift();
    const start = this.#r2ts.shift();
    const end = start + this.#r2ts.shift();
    const slot = id & SLOT_MASK;
    // The target may have failed the command since it asked.
    if (this.#ids[slot] !== id) return 0;
    const writer = this.link.writer;
    for (let offset = start; offset < end; ) {
      const length = Math.min(end - offset, this.#maxPduDataBytes);
      writer.beginData(Pdu.hostData, id, offset, length, offset + length === end ? PduFlag.last : 0);
      writer.uint16(Transfer.tag, tag);
      this.#writePayload(slot, offset, length);
      writer.finish(this.#requests.marks[slot] as Mark);
      offset += length;
    }
    this.#moved[slot] = end;
    return end - start;
  }

  #slotOf(field: number): number {
    const id = this.link.reader.uint16(field);
    const slot = id & SLOT_MASK;
    if (slot < this.#ids.length && this.#ids[slot] === id) return slot;
    throw new ProtocolError(Fault.sequence, `an answer to command ${id}, which is not outstanding`);
  }

  #onData(): void {
    const reader = this.link.reader;
    const requests = this.#requests;
    const slot = this.#slotOf(Transfer.commandId);
    if (!fillsBuffer(requests.ops[slot])) throw unexpected(reader);
    const offset = this.#moved[slot];
    this.#moved[slot] = continueRead(reader, offset, requests.lengths[slot]);
    const to = requests.offsets[slot] + offset;
    this.#arenas.copyToArena(requests.arenas[slot], to, reader.bytes, reader.dataStart, reader.dataLength);
    if ((reader.flags & PduFlag.success) !== 0) this.#finish(slot, 0);
  }

  #onResponse(): void {
    this.#finish(this.#slotOf(Response.id), this.link.reader.uint16(Response.status) >> 1);
  }

  #onR2t(): void {
    const reader = this.link.reader;
    const slot = this.#slotOf(Transfer.commandId);
    const offset = reader.uint32(Transfer.offset);
    const length = reader.uint32(Transfer.length);
    const total = this.#payloadBytes(slot);
    const splitsRange = !movesData(this.#requests.ops[slot]) && length !== total;
    if (offset !== this.#granted[slot] || length === 0 || length > total - offset || splitsRange) {
      throw new ProtocolError(Fault.range, `an R2T for ${length} bytes at offset ${offset} of ${total}`);
    }
    if (this.#r2ts.length >= this.#outstanding * MAX_R2TS_PER_COMMAND * R2T_NUMBERS) {
      throw new ProtocolError(Fault.limit, `more than ${MAX_R2TS_PER_COMMAND} R2Ts a command`);
    }
    this.#granted[slot] += length;
    if (this.#granted[slot] === total) this.#awaitingR2t--;
    this.#r2ts.push(this.#ids[slot]);
    this.#r2ts.push(reader.uint16(Transfer.tag));
    this.#r2ts.push(offset);
    this.#r2ts.push(length);
  }

  #finish(slot: number, status: number): void {
    const { ops, lengths } = this.#requests;
    const payloadBytes = this.#payloadBytes(slot);
    const expectedBytes = fillsBuffer(ops[slot]) ? lengths[slot] : payloadBytes;
    if (status === 0 && this.#moved[slot] !== expectedBytes) {
      throw new ProtocolError(Fault.range, `success after ${this.#moved[slot]} of ${expectedBytes} bytes`);
    }
    if (this.#granted[slot] < payloadBytes) this.#awaitingR2t--;
    // A target may fail a write before its data has left, and the buffer is then about to go back to the program.
    const { freights } = this.link.writer;
    if (this.#loanNumbers[slot] > this.#loansMade - freights.loans) freights.returnLoans();
    this.#ids[slot] = NOT_SENT;
    this.#outstanding--;
    this.#requestCount--;
    if (this.#requests.marks[slot] !== Mark.urgent) this.#backgroundCount--;
    if (status !== 0) this.#complete(slot, statusResult(status));
    else this.#complete(slot, hasRange(ops[slot]) ? lengths[slot] : 0);
  }
}
