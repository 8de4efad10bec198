import { codeOf } from '../../base/errors.js';
import { changesData, movesData, Op, storesBytes, unhandled } from '../../base/operations.js';
import { Mark } from '../../base/request.js';
import { readUint64 } from '../../nvme/bytes.js';
import {
  ALL_NAMESPACES,
  DEALLOCATE,
  FORCE_UNIT_ACCESS,
  IoOp,
  opOf,
  RANGE_BYTES,
  RangeField,
} from '../../nvme/command.js';
import { DO_NOT_RETRY, Status } from '../../nvme/status.js';
import { Capsule, DataKind, LOW_LATENCY, MAX_DATA_BYTES } from '../pdu.js';
import type { PduReader } from '../reader.js';
import { NAMESPACE_ID } from './limits.js';
import type { ServedNamespace } from './store.js';

const NO_DATA = Buffer.alloc(0);
const URGENT = { annotation: 'urgent' } as const;
const DURABLE = { annotation: 'urgent', durable: true } as const;

/** One I/O command at the target. The constructor decodes and validates it, and `run` carries it out on the disk. */
export class TargetCommand {
  readonly id: number;
  readonly opcode: number;
  /** The bytes that cross the wire. */
  readonly length: number;
  readonly mark: Mark;
  /** Undefined for an opcode that the target does not offer. */
  readonly #op: Op | undefined;
  readonly #position: number;
  /** The bytes of the namespace that it reads, writes or zeroes. */
  readonly #extentBytes: number;
  readonly #durable: boolean;
  readonly #deallocate: boolean;
  /** Not 0 from the start if the command is refused. */
  status: number;

  /** `buffer` is borrowed from the `ServedNamespace`'s pool, and `data` is a view of its first `length` bytes. */
  buffer: Buffer | undefined = undefined;
  data: Buffer = NO_DATA;
  /** The bytes that this command has charged to its connection's memory budget for reads or for writes. */
  budgetBytes = 0;
  receivedBytes = 0;
  /** When its R2T was written. */
  askedNs = 0;

  /** From the command that `reader` holds. */
  constructor(reader: PduReader, store: ServedNamespace) {
    const opcode = reader.uint8(Capsule.opcode);
    const op = opcode === IoOp.writeZeroes && !store.canWriteZeroes ? undefined : opOf(opcode);
    const transfers = op !== undefined && movesData(op);
    const namesBlocks = transfers || (op !== undefined && storesBytes(op));
    const dword12 = reader.uint32(Capsule.dword12);
    this.id = reader.uint16(Capsule.id);
    this.opcode = opcode;
    this.#op = op;
    this.#position = namesBlocks ? reader.uint64(Capsule.dword10) * store.blockSize : 0;
    this.#extentBytes = namesBlocks ? ((dword12 & 0xffff) + 1) * store.blockSize : 0;
    this.#durable = namesBlocks && (dword12 & FORCE_UNIT_ACCESS) !== 0;
    this.#deallocate = (reader.uint32(Capsule.dword11) & DEALLOCATE) !== 0;
    if (transfers) this.length = this.#extentBytes;
    else this.length = opcode === IoOp.datasetManagement ? (reader.uint8(Capsule.dword10) + 1) * RANGE_BYTES : 0;
    const lowLatency = transfers && (reader.uint32(Capsule.dword13) & LOW_LATENCY) === LOW_LATENCY;
    this.mark = lowLatency || this.#durable || opcode === IoOp.flush ? Mark.urgent : Mark.none;
    const status = this.#validate(reader, store, transfers);
    this.status = status === Status.success ? status : status | DO_NOT_RETRY;
  }

  get changesData(): boolean {
    return this.#op !== undefined && changesData(this.#op);
  }

  /** The status if the disk fails. */
  get fault(): number {
    return this.opcode === IoOp.read ? Status.unrecoveredRead : Status.writeFault;
  }

  /** Resolves with `length` once the disk has done all of it. */
  run(store: ServedNamespace): Promise<number> {
    const options = this.mark === Mark.urgent ? URGENT : undefined;
    const op = this.#op;
    switch (op) {
      case Op.read:
        // A read with FUA returns only data that is durable.
        if (this.#durable && store.writable) return this.#flushAndRead(store);
        return store.disk.read(this.data, this.#position, options);
      case Op.write:
        return store.disk.write(this.data, this.#position, this.#durable ? DURABLE : options);
      case Op.flush:
        return this.#flush(store);
      case Op.trim:
        return this.#trim(store);
      case Op.writeZeroes:
        return this.#writeZeroes(store);
      case undefined:
        throw new Error(`a command with the opcode ${this.opcode} was not refused`);
      default:
        return unhandled(op);
    }
  }

  #validate(reader: PduReader, store: ServedNamespace, transfers: boolean): number {
    const { opcode, length } = this;
    const namespaceId = reader.uint32(Capsule.namespaceId);
    if (opcode === IoOp.flush) {
      return namespaceId === NAMESPACE_ID || namespaceId === ALL_NAMESPACES ? Status.success : Status.invalidNamespace;
    }
    if (this.#op === undefined) return Status.invalidOpcode;
    if (namespaceId !== NAMESPACE_ID) return Status.invalidNamespace;
    if (opcode !== IoOp.read && !store.writable) return Status.writeProtected;
    const ranged =
      this.#position + this.#extentBytes > store.blocks * store.blockSize ? Status.outOfRange : Status.success;
    // Write Zeroes has no data, so its data pointer means nothing.
    if (length === 0) return ranged;
    if (length > MAX_DATA_BYTES) return Status.invalidField;
    const inCapsule = reader.dataLength > 0;
    const kind = inCapsule && opcode !== IoOp.read ? DataKind.inCapsule : DataKind.transport;
    if (reader.uint8(Capsule.dataKind) !== kind) return Status.sglTypeInvalid;
    // A host may describe a list of ranges by the length of its whole buffer.
    const described = reader.uint32(Capsule.dataLength);
    if (transfers ? described !== length : described < length) return Status.dataLengthInvalid;
    if (inCapsule && (opcode === IoOp.read || reader.dataLength !== described || reader.uint64(Capsule.data) !== 0)) {
      return Status.dataLengthInvalid;
    }
    return ranged;
  }

  async #flushAndRead({ disk }: ServedNamespace): Promise<number> {
    await disk.flush();
    return disk.read(this.data, this.#position, URGENT);
  }

  async #flush({ disk, writable }: ServedNamespace): Promise<number> {
    if (writable) await disk.flush();
    return 0;
  }

  async #writeZeroes({ disk }: ServedNamespace): Promise<number> {
    await disk.writeZeroes?.(this.#position, this.#extentBytes, this.#durable ? DURABLE : undefined);
    return 0;
  }

  async #trim({ disk, blocks, blockSize }: ServedNamespace): Promise<number> {
    const ranges = Array.from({ length: this.#deallocate ? this.length / RANGE_BYTES : 0 }, (_, index) => ({
      first: readUint64(this.data, index * RANGE_BYTES + RangeField.firstBlock),
      count: this.data.readUInt32LE(index * RANGE_BYTES + RangeField.blocks),
    }));
    if (ranges.some(({ first, count }) => first + count > blocks)) {
      this.status = Status.outOfRange | DO_NOT_RETRY;
      return this.length;
    }
    try {
      for (const { first, count } of ranges) if (count > 0) await disk.trim(first * blockSize, count * blockSize);
    } catch (error) {
      // Deallocation is advice, which a drive may ignore.
      if (codeOf(error) !== 'EOPNOTSUPP') throw error;
    }
    return this.length;
  }
}
