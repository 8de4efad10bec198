import { arenas } from '../base/arena.js';
import type { Mark } from '../base/request.js';
import { Cargo, type Freights } from './freights.js';
import { type Loans, MIN_LOAN_BYTES } from './loans.js';
import {
  BOTH_DIGESTS,
  Common,
  DIGEST_BYTES,
  headerBytesOf,
  type Pdu,
  PduFlag,
  Transfer,
  takesDigests,
  viewOf,
} from './pdu.js';
import { net } from './sockets.js';

/** Frames PDUs in place in their freights: `begin` one, set its fields and data, then `finish` it. */
export class PduWriter {
  readonly freights: Freights;
  readonly #net = net();
  readonly #arenas = arenas();
  /** The digests that were agreed on. */
  digests = 0;
  /** What the peer wants the offset of data to be a multiple of. */
  alignmentBytes = 4;

  /** Where the data of the PDU under way goes. */
  bytes: Buffer = Buffer.alloc(0);
  dataStart = 0;
  #view = viewOf(this.bytes);
  #start = 0;
  #cargo: Cargo = Cargo.command;
  #loans: Loans | undefined;
  #lentBytes = 0;

  constructor(freights: Freights) {
    this.freights = freights;
  }

  /** Writes the common header, and zeroes the rest of the header. */
  begin(cargo: Cargo, type: Pdu, dataLength = 0, flags = 0): void {
    const headerBytes = headerBytesOf(type);
    const digests = takesDigests(type) ? this.digests & (dataLength > 0 ? BOTH_DIGESTS : PduFlag.headerDigest) : 0;
    let dataOffset = headerBytes + ((digests & PduFlag.headerDigest) !== 0 ? DIGEST_BYTES : 0);
    if (dataLength > 0 && this.alignmentBytes > 4) {
      dataOffset = Math.ceil(dataOffset / this.alignmentBytes) * this.alignmentBytes;
    }
    const length = dataOffset + dataLength + ((digests & PduFlag.dataDigest) !== 0 ? DIGEST_BYTES : 0);

    const freight = this.freights.reserve(cargo, length);
    const { bytes, view, length: start } = freight;
    for (let at = Common.bytes; at < dataOffset; at += 4) view.setInt32(start + at, 0);
    bytes[start + Common.type] = type;
    bytes[start + Common.flags] = flags | digests;
    bytes[start + Common.headerLength] = headerBytes;
    bytes[start + Common.dataOffset] = dataLength > 0 ? dataOffset : 0;
    view.setUint32(start + Common.length, length, true);
    this.bytes = bytes;
    this.dataStart = start + dataOffset;
    this.#view = view;
    this.#start = start;
    this.#cargo = cargo;
    this.#loans = freight.loans;
    this.#lentBytes = 0;
  }

  /** Begins an H2CData or a C2HData PDU. */
  beginData(
    type: Pdu,
    commandId: number,
    offset: number,
    length: number,
    flags: number,
    cargo: Cargo = Cargo.data,
  ): void {
    this.begin(cargo, type, length, flags);
    this.uint16(Transfer.commandId, commandId);
    this.uint32(Transfer.offset, offset);
    this.uint32(Transfer.length, length);
  }

  uint8(field: number, value: number): void {
    this.bytes[this.#start + field] = value;
  }

  uint16(field: number, value: number): void {
    this.#view.setUint16(this.#start + field, value, true);
  }

  uint32(field: number, value: number): void {
    this.#view.setUint32(this.#start + field, value, true);
  }

  /** For a whole number up to 2^53. */
  uint64(field: number, value: number): void {
    this.uint32(field, value >>> 0);
    this.uint32(field + 4, Math.floor(value * 2 ** -32));
  }

  copy(field: number, bytes: Uint8Array): void {
    this.bytes.set(bytes, this.#start + field);
  }

  /**
   * Gives the PDU its data. Returns true if the data is only lent, and must stay as it is until `freights.loans` shows
   * that it has left.
   */
  putBuffer(data: Uint8Array): boolean {
    const isLent = this.#lends(data.length);
    if (isLent) this.#loans?.addBuffer(this.dataStart, data);
    else this.bytes.set(data, this.dataStart);
    return isLent;
  }

  /** The same for data in an arena. */
  putArena(arena: number, offset: number, length: number): boolean {
    const isLent = this.#lends(length);
    if (isLent) this.#loans?.addArena(this.dataStart, arena, offset, length);
    else this.#arenas.copyFromArena(arena, offset, this.bytes, this.dataStart, length);
    return isLent;
  }

  /** Where the data starts, as a field. */
  get dataField(): number {
    return this.dataStart - this.#start;
  }

  /** Adds the digests, and hands the PDU to its freight. */
  finish(mark: Mark): void {
    const start = this.#start;
    const flags = this.bytes[start + Common.flags];
    const length = this.#view.getUint32(start + Common.length, true);
    if ((flags & PduFlag.headerDigest) !== 0) this.#digest(start, start + this.bytes[start + Common.headerLength]);
    if ((flags & PduFlag.dataDigest) !== 0) this.#digest(this.dataStart, start + length - DIGEST_BYTES);
    this.freights.loaded(this.#cargo, length - this.#lentBytes, mark);
  }

  /** Data with a digest is copied, so that the digest holds even if the program changes its buffer meanwhile. */
  #lends(length: number): boolean {
    if (length < MIN_LOAN_BYTES || (this.digests & PduFlag.dataDigest) !== 0) return false;
    this.#lentBytes = length;
    return true;
  }

  #digest(start: number, end: number): void {
    this.#view.setInt32(end, this.#net.crc32c(this.bytes, start, end), true);
  }
}
