import { constants } from 'node:os';
import { Mark } from '../base/request.js';
import { type Batching, checkBatching } from './batching.js';
import { Cargo, type Carrier, type Freight, FreightCounts, Freights } from './freights.js';
import { type Fault, Init, MAX_PDU_BYTES, type Pdu, Terminate } from './pdu.js';
import { PduReader } from './reader.js';
import { Event, type Sockets } from './sockets.js';
import { PduWriter } from './writer.js';

/** What the I/O connections of a host or a target have sent. */
export interface SendStats {
  pdus: number;
  /** System calls that sent them. */
  sends: number;
  pdusPerSend: number;
  /** Freights that left because the next PDU did not fit. */
  freightsBySize: number;
  /**
   * Freights that left because they reached their `degree` setting, a count of PDUs. Under `none`, every freight does.
   */
  freightsByDegree: number;
  freightsByTimer: number;
  /** Freights that left early because nothing in flight could have added another PDU. */
  freightsByIdle: number;
  freightsByUrgent: number;
  freightsByBarrier: number;
}

export class Traffic extends FreightCounts {
  sends = 0;
  receives = 0;

  stats(): SendStats {
    return {
      pdus: this.pdus,
      sends: this.sends,
      pdusPerSend: this.pdus / Math.max(this.sends, 1),
      freightsBySize: this.size,
      freightsByDegree: this.degree,
      freightsByTimer: this.timer,
      freightsByIdle: this.idle,
      freightsByUrgent: this.urgent,
      freightsByBarrier: this.barrier,
    };
  }
}

const UNBATCHED = checkBatching('none', 'batching');

/**
 * One TCP connection of a host or a target, with a reader for incoming PDUs and a writer for outgoing ones. Bytes that
 * the socket does not accept wait in a single backlog, in order, so that one freight never interrupts another's
 * half-sent PDU. Callers must write nothing while `blocked`, because a backlog that outgrows its limit ends the
 * connection.
 */
export class Link implements Carrier {
  readonly id: number;
  readonly reader = new PduReader();
  writer: PduWriter;
  /** Why the connection ended; 0 while it lives. */
  errno = 0;
  /** How often the socket has taken bytes. */
  progress = 0;

  readonly #sockets: Sockets;
  #traffic = new Traffic();
  #backlog = Buffer.alloc(0);
  #backlogLimit = 4 * MAX_PDU_BYTES;
  #backlogStart = 0;
  #backlogEnd = 0;

  /** A new link sends each PDU by itself. An I/O queue then calls `batch`, and an admin queue never does. */
  constructor(sockets: Sockets, id: number) {
    this.#sockets = sockets;
    this.id = id;
    this.writer = new PduWriter(new Freights(UNBATCHED, this, this.#traffic));
  }

  get blocked(): boolean {
    return this.#backlogEnd > 0;
  }

  /** Sends an ICReq or an ICResp. */
  sendInit(type: Pdu, digests: number, maxData: number): void {
    this.writer.begin(Cargo.command, type);
    this.writer.uint8(Init.digests, digests);
    this.writer.uint32(Init.maxData, maxData);
    this.writer.finish(Mark.urgent);
  }

  /** Takes on the digests and the alignment of the peer's ICReq or ICResp, which the reader holds. */
  agree(digests: number): void {
    this.reader.digests = digests;
    this.writer.digests = digests;
    this.writer.alignmentBytes = ((this.reader.uint8(Init.alignment) & 31) + 1) * 4;
  }

  /** A writer that frames PDUs as was agreed on this connection. */
  writerTo(carrier: Carrier, batching = UNBATCHED, counts = new FreightCounts()): PduWriter {
    const writer = new PduWriter(new Freights(batching, carrier, counts));
    writer.digests = this.writer.digests;
    writer.alignmentBytes = this.writer.alignmentBytes;
    return writer;
  }

  /** From now on PDUs travel in freights, and are counted in `traffic`. */
  batch(batching: Batching, traffic: Traffic): void {
    this.writer = this.writerTo(this, batching, traffic);
    this.#traffic = traffic;
    this.#backlogLimit += batching.commandBytes + batching.dataBytes;
  }

  /** Reads once into the reader, and returns whether anything came. A failed send leaves what had come readable. */
  receive(): boolean {
    const reader = this.reader;
    reader.makeRoom();
    this.#traffic.receives++;
    const received = this.#sockets.receive(this.id, reader.bytes, reader.end, reader.bytes.length);
    if (received < 0) this.errno ||= -received;
    else reader.end += received;
    return received > 0;
  }

  carry(first: Freight, second?: Freight): void {
    if (this.errno !== 0) return;
    if ((second ?? first).loans.count > 0) {
      this.#carryLoans(second ?? first, first.bytes, second === undefined ? 0 : first.length);
      return;
    }
    let sent = 0;
    if (!this.blocked) {
      sent = this.#sent(
        second === undefined
          ? this.#sockets.send(this.id, first.bytes, 0, first.length)
          : this.#sockets.send(this.id, first.bytes, 0, first.length, second.bytes, 0, second.length),
      );
    }
    this.#keep(first, sent);
    if (second !== undefined) this.#keep(second, Math.max(sent - first.length, 0));
  }

  /** Sends what it can of the backlog. */
  resume(): void {
    if (!this.blocked || this.errno !== 0) return;
    this.#backlogStart += this.#sent(this.#sockets.send(this.id, this.#backlog, this.#backlogStart, this.#backlogEnd));
    if (this.#backlogStart < this.#backlogEnd) return;
    this.#backlogStart = 0;
    this.#backlogEnd = 0;
    this.#sockets.watch(this.id, Event.readable);
  }

  /** Tells the peer why it is being dropped, if that can be done at once. */
  terminate(type: Pdu, fault: Fault): void {
    if (this.blocked) return;
    const writer = this.writerTo(this);
    writer.begin(Cargo.command, type);
    writer.uint16(Terminate.fault, fault);
    writer.finish(Mark.urgent);
  }

  /** With `discard`, nothing that is still in the socket reaches the peer later. */
  close(discard: boolean): void {
    this.errno ||= constants.errno.EBADF;
    this.#sockets.remove(this.id, discard);
  }

  #sent(result: number): number {
    this.#traffic.sends++;
    if (result < 0) this.errno = -result;
    if (result > 0) this.progress = (this.progress + 1) & 0x3fff_ffff;
    return Math.max(result, 0);
  }

  #carryLoans({ loans, length, sizeBytes }: Freight, front: Uint8Array, frontLength: number): void {
    const count = loans.seal(front, frontLength, length);
    const sent = this.blocked ? 0 : this.#sent(this.#sockets.sendParts(this.id, loans.parts, count, loans.buffers));
    const restBytes = frontLength + sizeBytes - sent;
    if (!this.#makeRoom(restBytes)) return;
    loans.copyRest(sent, this.#backlog, this.#backlogEnd);
    this.#backlogEnd += restBytes;
  }

  #keep(freight: Freight, sent: number): void {
    if (!this.#makeRoom(freight.length - sent)) return;
    this.#backlogEnd += freight.bytes.copy(this.#backlog, this.#backlogEnd, sent, freight.length);
  }

  /** Returns true if there are bytes to keep, and the backlog now has room for them at its end. */
  #makeRoom(bytes: number): boolean {
    if (bytes <= 0 || this.errno !== 0) return false;
    if (this.#backlogEnd - this.#backlogStart + bytes > this.#backlogLimit) {
      this.errno = constants.errno.ENOBUFS;
      return false;
    }
    if (!this.blocked) this.#sockets.watch(this.id, Event.readable | Event.writable);
    if (this.#backlogEnd + bytes > this.#backlog.length) {
      const roomy = this.#backlog.length < this.#backlogLimit ? Buffer.alloc(this.#backlogLimit) : this.#backlog;
      this.#backlogEnd = this.#backlog.copy(roomy, 0, this.#backlogStart, this.#backlogEnd);
      this.#backlogStart = 0;
      this.#backlog = roomy;
    }
    return true;
  }
}
