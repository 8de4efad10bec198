import {
  BOTH_DIGESTS,
  Common,
  DIGEST_BYTES,
  Fault,
  headerBytesOf,
  MAX_DATA_BYTES,
  MAX_PDU_BYTES,
  Pdu,
  PduFlag,
  ProtocolError,
  takesDigests,
  viewOf,
} from './pdu.js';
import { net } from './sockets.js';

const BUFFER_BYTES = 3 * MAX_PDU_BYTES;

/**
 * Cuts a byte stream into whole PDUs whose framing and digests are checked. Bytes go in at `bytes[end]`; after `next()`
 * the fields describe one PDU, in place, until more bytes go in.
 */
export class PduReader {
  readonly bytes: Buffer = Buffer.alloc(BUFFER_BYTES);
  readonly #view = viewOf(this.bytes);
  readonly #net = net();
  /** The digests that were agreed on. */
  digests = 0;
  end = 0;
  #next = 0;
  #start = 0;

  type = 0;
  flags = 0;
  dataStart = 0;
  dataLength = 0;

  /** True if, all whole PDUs having been taken, a part of one remains. */
  get midPdu(): boolean {
    return this.#next < this.end;
  }

  /** Ensures that the PDU under way fits behind `end`. Take all whole PDUs first. */
  makeRoom(): void {
    if (this.midPdu && this.#next + MAX_PDU_BYTES <= BUFFER_BYTES) return;
    if (this.midPdu) this.bytes.copyWithin(0, this.#next, this.end);
    this.end -= this.#next;
    this.#next = 0;
  }

  /** Moves to the next PDU, if it is all here. Throws a `ProtocolError` as soon as it is seen to be malformed. */
  next(): boolean {
    const available = this.end - this.#next;
    if (available < Common.bytes) return false;
    this.#start = this.#next;
    this.type = this.uint8(Common.type);
    this.flags = this.uint8(Common.flags);
    const length = this.uint32(Common.length);
    const headerBytes = this.uint8(Common.headerLength);
    const digests = this.#frame(headerBytes, length);

    if ((digests & PduFlag.headerDigest) !== 0) {
      if (available < headerBytes + DIGEST_BYTES) return false;
      if (!this.#matches(this.#start, headerBytes))
        throw new ProtocolError(Fault.headerDigest, 'a wrong header digest');
    }
    if (available < length) return false;
    if ((digests & PduFlag.dataDigest) !== 0 && !this.#matches(this.dataStart, this.dataLength)) {
      throw new ProtocolError(Fault.header, 'a wrong data digest');
    }
    this.#next += length;
    return true;
  }

  uint8(field: number): number {
    return this.bytes[this.#start + field];
  }

  uint16(field: number): number {
    return this.#view.getUint16(this.#start + field, true);
  }

  uint32(field: number): number {
    return this.#view.getUint32(this.#start + field, true);
  }

  /** Exact up to 2^53, and past that still larger than any valid value. */
  uint64(field: number): number {
    return this.uint32(field) + this.uint32(field + 4) * 2 ** 32;
  }

  header(field: number, length: number): Buffer {
    return this.bytes.subarray(this.#start + field, this.#start + field + length);
  }

  data(): Buffer {
    return this.bytes.subarray(this.dataStart, this.dataStart + this.dataLength);
  }

  /** Checks the common header, finds the data, and returns the digests that this PDU carries. */
  #frame(headerBytes: number, length: number): number {
    const type = this.type;
    if (headerBytes === 0 || headerBytes !== headerBytesOf(type)) {
      throw new ProtocolError(Fault.header, `a PDU of type ${type} with a header of ${headerBytes} bytes`);
    }
    let digests = takesDigests(type) ? this.digests : 0;
    const headerEnd = headerBytes + ((digests & PduFlag.headerDigest) !== 0 ? DIGEST_BYTES : 0);
    let dataOffset = headerEnd;
    let dataEnd = length;
    if (length === headerEnd) {
      digests &= ~PduFlag.dataDigest;
    } else if (type === Pdu.command || type === Pdu.hostData || type === Pdu.targetData) {
      dataOffset = this.uint8(Common.dataOffset);
      if ((digests & PduFlag.dataDigest) !== 0) dataEnd -= DIGEST_BYTES;
    } else if (type !== Pdu.hostTerminate && type !== Pdu.targetTerminate) {
      throw new ProtocolError(Fault.header, `a PDU of type ${type} that is ${length} bytes long`);
    }
    if (dataOffset < headerEnd || dataEnd < dataOffset) {
      throw new ProtocolError(Fault.header, `a PDU of ${length} bytes whose data starts at ${dataOffset}`);
    }
    if (dataEnd - dataOffset > MAX_DATA_BYTES) {
      throw new ProtocolError(
        Fault.limit,
        `a PDU of ${length} bytes, past the limit of ${MAX_DATA_BYTES} bytes of data`,
      );
    }
    // Some peers flag a data digest on a PDU that has no data.
    const flagged = this.flags & (length === headerEnd ? PduFlag.headerDigest : BOTH_DIGESTS);
    if (flagged !== digests) {
      throw new ProtocolError(Fault.header, 'a PDU whose digests are not those agreed on');
    }
    this.dataStart = this.#start + dataOffset;
    this.dataLength = dataEnd - dataOffset;
    return digests;
  }

  #matches(start: number, length: number): boolean {
    return this.#net.crc32c(this.bytes, start, start + length) === this.#view.getInt32(start + length, true);
  }
}
