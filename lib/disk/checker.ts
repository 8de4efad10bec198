import { isUint8Array } from 'node:util/types';
import type { Device } from '../backends/backend.js';
import { invalid, QpairError, show } from '../base/errors.js';
import { boolean, type Check, checkOptions, number, oneOf } from '../base/input/check.js';
import type { DataOp } from '../base/operations.js';
import { byOp, changesData, fillsBuffer, OP_NAMES, Op, SYSCALLS, storesBytes } from '../base/operations.js';
import { Mark } from '../base/request.js';
import { MAX_DELAY_MS } from '../base/timers.js';
import { type BufferLocation, isDetached, locationOf } from './memory/buffers.js';
import { takeScratch } from './memory/pool.js';
import { Request, type Segment, UNMARKED } from './request.js';
import type { Annotation, BlockingOptions, Position, RequestOptions } from './types.js';

export const annotation: Check<Annotation> = oneOf(['urgent', 'barrier', 'none']);

export const signal: Check<AbortSignal> = (value, what) => {
  if (!(value instanceof AbortSignal)) throw invalid(`${what} is ${show(value)}`, 'give an AbortSignal');
  return value;
};

export const position: Check<number> = (value, what) => {
  const bytes = typeof value === 'bigint' ? Number(value) : value;
  if (typeof bytes === 'number' && bytes >= 0 && Number.isSafeInteger(bytes)) return bytes;
  throw invalid(
    `${what} is ${show(value)}`,
    'give a whole number of bytes from 0 to 2^53 - 1, as a number or a bigint',
  );
};

const { read: READ } = Op;
const recordPosition = new Float64Array(1);
/** Each completes "cannot … the target". */
const VERBS = byOp({ read: 'read', write: 'write to', flush: 'flush', trim: 'trim', writeZeroes: 'write to' });
/** A smaller buffer of a vector is copied, which costs less than a piece of its own. */
const MIN_UNCOPIED_BYTES = 32 << 10;
/** A write of small buffers is copied at the call if it is no longer than this, and is then an ordinary write. */
const MAX_GATHERED_BYTES = 256 << 10;
const BLOCKING_CHECKS = { annotation, durable: boolean };
const REQUEST_CHECKS = { ...BLOCKING_CHECKS, signal, timeoutMs: number(0, MAX_DELAY_MS) };

function markOf(name: unknown): Mark | undefined {
  if (name === 'none') return Mark.none;
  if (name === 'urgent') return Mark.urgent;
  return name === 'barrier' ? Mark.barrier : undefined;
}

/** Whether the options are right. Unlike `checkOptions`, it allocates nothing and cannot say what is wrong. */
function areRight(options: RequestOptions, blocking: boolean): boolean {
  if (typeof options !== 'object' || options === null) return false;
  for (const name in options) {
    if (name === 'annotation' || name === 'durable') continue;
    if (blocking || (name !== 'signal' && name !== 'timeoutMs')) return false;
  }
  const { annotation, durable, signal, timeoutMs } = options;
  return (
    (annotation === undefined || markOf(annotation) !== undefined) &&
    (durable === undefined || typeof durable === 'boolean') &&
    (signal === undefined || signal instanceof AbortSignal) &&
    (timeoutMs === undefined || (typeof timeoutMs === 'number' && timeoutMs >= 0 && timeoutMs <= MAX_DELAY_MS))
  );
}

function checkBuffer(op: Op, buffer: unknown, where = ''): void {
  if (isUint8Array(buffer)) return;
  throw invalid(`the buffer to ${OP_NAMES[op]}${where} is ${show(buffer)}`, 'give a Buffer or a Uint8Array');
}

function gather(request: Request, buffers: readonly Uint8Array[]): void {
  const region = takeScratch(request.length);
  let offset = 0;
  for (const buffer of buffers) {
    region.bytes.set(buffer, offset);
    offset += buffer.length;
  }
  request.region = region;
  request.offset = region.offset;
  request.gathered = true;
}

/** Checks a caller's arguments against one device, and fills in a request. A request that throws holds nothing. */
export class Checker {
  readonly #target: string;
  readonly #writable: boolean;
  readonly #blockSize: number;
  // A field that starts as a number is kept unboxed.
  /** The bits that must be zero in a transfer's position and length, and in its address. */
  readonly #blockMask: number = 0;
  readonly #memoryMask: number = 0;
  readonly #maxBytes: number = 0;
  /** 0 if the device has no boundary. */
  readonly #boundaryBytes: number = 0;
  readonly #resizable: boolean;
  /** The position that no request may pass: the size of a device, or the largest safe integer for a file. */
  readonly #endBytes: number = Infinity;

  constructor(target: string, device: Device, writable: boolean, resizable: boolean) {
    this.#target = target;
    this.#writable = writable;
    this.#blockSize = device.blockSize;
    this.#blockMask = device.direct ? device.blockSize - 1 : 0;
    this.#memoryMask = device.memoryAlignment - 1;
    this.#maxBytes = device.maxTransferBytes;
    this.#boundaryBytes = device.boundaryBytes ?? 0;
    this.#resizable = resizable;
    this.#endBytes = resizable ? Number.MAX_SAFE_INTEGER : device.sizeBytes;
  }

  /**
   * Resets a reused request and applies the caller's options to it, so call this before `transfer`, `flush` or `trim`.
   * `mark` is used if the options give no annotation.
   */
  options(request: Request, options: RequestOptions | undefined, mark: Request['mark'], blocking: boolean): void {
    request.mark = mark;
    request.durable = request.cached = request.unaligned = request.composite = request.flushed = false;
    request.grouped = request.gathered = request.isUrgentByDefault = false;
    request.blocking = blocking;
    request.weight = 1;
    request.done = 0;
    request.retries = 0;
    request.error = undefined;
    if (options === undefined) return;
    if (!areRight(options, blocking)) {
      if (blocking) checkOptions<BlockingOptions>('a blocking request', options, BLOCKING_CHECKS);
      else checkOptions<RequestOptions>('a request', options, REQUEST_CHECKS);
    }
    request.mark = markOf(options.annotation) ?? mark;
    request.durable = options.durable === true;
  }

  /** `length` is undefined for the whole buffer. */
  transfer(request: Request, op: DataOp, buffer: Uint8Array, at: Position, length: number | undefined): void {
    if (!(buffer instanceof Uint8Array)) checkBuffer(op, buffer);
    const start = typeof at === 'number' && at >= 0 && Number.isSafeInteger(at) ? at : position(at, 'the position');
    const capacity = buffer.length;
    const bytes = length ?? capacity;
    if (!(bytes > 0 && bytes <= capacity && Number.isInteger(bytes))) this.#checkEmpty(op, buffer, bytes);
    request.op = op;
    request.position = start;
    request.length = bytes;
    const aligned = ((start | bytes) & this.#blockMask) === 0;
    if (!(aligned && this.#writable) && changesData(op)) this.#checkChange(request, this.#blockMask);
    if (start + bytes > this.#endBytes) this.#fit(request);

    const place = aligned ? locationOf(buffer) : undefined;
    if (place !== undefined && (place.offset & this.#memoryMask) === 0 && bytes <= place.length) {
      place.region.hold();
      request.region = place.region;
      request.offset = place.offset;
    } else {
      request.buffer = buffer;
    }
  }

  /** Where a buffer is, if the device can use all of it as it lies. */
  placeOf(buffer: Uint8Array): BufferLocation | undefined {
    const place = buffer instanceof Uint8Array && buffer.length > 0 ? locationOf(buffer) : undefined;
    return place !== undefined && (place.offset & this.#memoryMask) === 0 && buffer.length <= place.length
      ? place
      : undefined;
  }

  /** Checks one record of a group commit as `transfer` would check its write, and returns its position. */
  record(buffer: Uint8Array, at: Position): number {
    if (buffer instanceof Uint8Array && typeof at === 'number') {
      recordPosition[0] = at;
      if (this.isOnePiece(Op.write, recordPosition, buffer.length)) return at;
    }
    const request = new Request();
    this.transfer(request, Op.write, buffer, at, undefined);
    request.releaseMemory();
    return request.position;
  }

  /** A transfer over several buffers. Only its position and its whole length need be aligned. */
  vector(request: Request, op: DataOp, buffers: readonly Uint8Array[], at: Position): void {
    if (!Array.isArray(buffers)) {
      throw invalid(`the buffers to ${OP_NAMES[op]} are ${show(buffers)}`, 'give an array of Buffers or Uint8Arrays');
    }
    const filled: Uint8Array[] = [];
    let bytes = 0;
    let longest = 0;
    for (let index = 0; index < buffers.length; index++) {
      const buffer = buffers[index];
      if (!(buffer instanceof Uint8Array)) checkBuffer(op, buffer, ` at index ${index}`);
      if (buffer.length === 0) this.#checkEmpty(op, buffer, 0);
      else filled.push(buffer);
      bytes += buffer.length;
      longest = Math.max(longest, buffer.length);
    }
    if (filled.length <= 1) {
      this.transfer(request, op, filled[0] ?? new Uint8Array(0), at, undefined);
      return;
    }
    request.op = op;
    request.position = position(at, 'the position');
    request.length = bytes;
    if (changesData(op)) this.#checkChange(request, this.#blockMask);
    this.#fit(request);
    if (!fillsBuffer(op) && longest < MIN_UNCOPIED_BYTES && bytes <= MAX_GATHERED_BYTES) {
      gather(request, filled);
    } else {
      request.segments = this.#segmentsOf(filled, request.position);
      request.composite = true;
    }
  }

  /**
   * Whether a transfer's position and length are valid and can go to the backend as they are: aligned, within the
   * device's end, no larger than its transfer limit, and across no boundary. The position is in an array, since V8
   * would box a bare one whenever it did not inline this.
   */
  isOnePiece(op: DataOp, position: Float64Array, bytes: number): boolean {
    const at = position[0];
    return (
      typeof bytes === 'number' &&
      at >= 0 &&
      bytes > 0 &&
      bytes <= this.#maxBytes &&
      at + bytes <= this.#endBytes &&
      (bytes | 0) === bytes &&
      Math.floor(at) === at &&
      ((at | bytes) & this.#blockMask) === 0 &&
      (this.#boundaryBytes === 0 || (at & (this.#boundaryBytes - 1)) + bytes <= this.#boundaryBytes) &&
      (op === READ || this.#writable)
    );
  }

  flush(request: Request): void {
    request.op = Op.flush;
    request.position = 0;
    request.length = 0;
    if (request.mark === UNMARKED) request.mark = Mark.urgent;
  }

  trim(request: Request, at: Position, length: Position): void {
    request.op = Op.trim;
    request.position = position(at, 'the position');
    request.length = position(length, 'the length to trim');
    if (request.durable) throw invalid('a trim cannot be durable', 'call flush() after it');
    // A file system zeroes the parts of blocks itself.
    this.#checkChange(request, this.#resizable ? 0 : this.#blockSize - 1);
    this.#fit(request);
  }

  writeZeroes(request: Request, at: Position, length: Position): void {
    request.op = Op.writeZeroes;
    request.position = position(at, 'the position');
    request.length = position(length, 'the length to zero');
    request.composite = true;
    this.#checkChange(request, this.#resizable ? 0 : this.#blockMask);
    this.#fit(request);
  }

  /** Checks the range of a stream's chunk, which need not be aligned. */
  streamed(position: number, length: number): void {
    this.writable('write to');
    if (position + length > this.#endBytes) throw this.#pastEnd(Op.write, position, length);
  }

  writable(action: string): void {
    if (this.#writable) return;
    throw new QpairError('ERR_QPAIR_READ_ONLY', `cannot ${action} ${this.#target}: it is read-only`, {
      cure: 'open it with write: true',
    });
  }

  #segmentsOf(buffers: readonly Uint8Array[], position: number): Segment[] {
    let end = 0;
    return buffers.map((buffer) => {
      const { length } = buffer;
      const start = end;
      end += length;
      const found = locationOf(buffer);
      const place = found !== undefined && length <= found.length ? found : undefined;
      const fits = length >= MIN_UNCOPIED_BYTES && (((position + start) | length) & this.#blockMask) === 0;
      const isUncopied = fits && this.placeOf(buffer) !== undefined;
      place?.region.hold();
      return { buffer, start, length, place, isUncopied };
    });
  }

  #checkEmpty(op: Op, buffer: Uint8Array, bytes: number): void {
    if (isDetached(buffer)) {
      throw invalid(`the buffer to ${OP_NAMES[op]} has been released or transferred`, 'allocate another');
    }
    if (bytes !== 0) {
      throw invalid(`the length is ${show(bytes)}`, `give a whole number from 0 to the buffer's ${buffer.length}`);
    }
  }

  #checkChange({ op, position, length }: Request, mask: number): void {
    this.writable(VERBS[op]);
    if (((position | length) & mask) === 0) return;
    const fault = (position & mask) !== 0 ? `at position ${position}` : `of length ${length}`;
    throw new QpairError(
      'ERR_QPAIR_UNALIGNED',
      `${OP_NAMES[op]} ${fault} is not a multiple of the ${this.#blockSize}-byte block of ${this.#target}`,
      { cure: storesBytes(op) ? 'align it, or open with direct: false' : 'align it' },
    );
  }

  /** Cuts a read at the end of the device, and refuses any other request that runs past it. */
  #fit(request: Request): void {
    const end = this.#endBytes;
    const { op, position, length } = request;
    if (position + length <= end) return;
    if (!fillsBuffer(op)) throw this.#pastEnd(op, position, length);
    request.length = this.#resizable ? 0 : Math.max(0, end - position);
  }

  #pastEnd(op: Op, position: number, length: number): QpairError {
    const what = `${OP_NAMES[op]} of ${length} bytes at position ${position}`;
    const cure = `keep within its ${this.#endBytes} bytes`;
    return new QpairError('ENOSPC', `${what} runs past the end of ${this.#target}`, { cure, syscall: SYSCALLS[op] });
  }
}
