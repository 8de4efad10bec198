import { constants } from 'node:os';
import type { Backend, Device } from '../../backends/backend.js';
import { describeResult } from '../../backends/failures.js';
import { errorOf, explain, invalid, type QpairError } from '../../base/errors.js';
import { fillsBuffer, hasRange, isFlush, OP_NAMES, Op, SYSCALLS, storesBytes } from '../../base/operations.js';
import { type RequestTable, statusOf } from '../../base/request.js';
import { system } from '../../base/system.js';
import { isTransient } from '../../nvme/retry.js';
import { takeScratch } from '../memory/pool.js';
import type { Request } from '../request.js';

const { EAGAIN, EFBIG, EINTR, EINVAL, EIO, ENODEV } = constants.errno;
/** A copied transfer goes through this much memory at a time, which also bounds one copy's hold on the event loop. */
export const MAX_COPY_BYTES = 1 << 20;
/** The largest piece of a request that moves no data, such as a trim. */
const MAX_TRIM_BYTES = 2 ** 30;
/** What to do after a failed flush. */
export const REOPEN_CURE = 'close the disk, open it again, and rewrite what no flush had covered';
const MAX_RETRIES = 16;
/** From a backend, it means that the piece never reached the device. The backend bounds how often. Node lacks the name. */
const ERESTART = 85;

/**
 * The failure of a piece that made no progress. For a read this means that the device was removed: the kernel then sets
 * its size to 0, so a read within the original size returns end of file.
 */
export function stalledResult(op: Op): number {
  return fillsBuffer(op) ? -ENODEV : -EIO;
}

/** A transfer of up to this length is one piece, even if it is copied and not aligned. */
export function onePieceBytes({ boundaryBytes, maxTransferBytes, blockSize }: Device): number {
  // Where there is a boundary, even a short transfer may cross it.
  return boundaryBytes === undefined ? Math.max(0, Math.min(maxTransferBytes, MAX_COPY_BYTES) - blockSize) | 0 : 0;
}

/** How many bytes a transfer at `position` may have before it would cross the device's boundary. */
export function bytesToBoundary({ boundaryBytes }: Device, position: number): number {
  return boundaryBytes === undefined ? Infinity : boundaryBytes - (position & (boundaryBytes - 1));
}

/**
 * Turns a request into what a backend takes: an aligned piece within the device's limit, copied if need be, and resumed
 * where it came up short. A `Split` runs a larger request as several such requests at once.
 */
export class Pieces {
  readonly #target: string;
  readonly #backend: Backend;
  readonly #table: RequestTable;
  readonly #blockMask: number;
  readonly #maxBytes: number;
  /** Whether a transfer that stops inside a block may be able to go on from there. */
  readonly #mayResumeAnywhere: boolean;

  constructor(target: string, backend: Backend) {
    this.#target = target;
    this.#backend = backend;
    this.#table = backend.table;
    this.#blockMask = backend.device.direct ? backend.device.blockSize - 1 : 0;
    this.#maxBytes = backend.device.maxTransferBytes;
    this.#mayResumeAnywhere = backend.device.inode?.knowsAlignment === false;
  }

  /** Whether a request is one piece. A trim, which moves no data, is sent a piece at a time whatever its length. */
  isEnough({ region, buffer, position, length }: Request): boolean {
    if (region === undefined && buffer === undefined) return true;
    if (length > bytesToBoundary(this.#backend.device, position)) return false;
    if (region !== undefined) return length <= this.#maxBytes;
    return (position & this.#blockMask) + length <= Math.min(MAX_COPY_BYTES, this.#maxBytes);
  }

  /** Puts the request's next piece in its slot. Returns false, with `request.error` set, if there can be none. */
  next(request: Request, slot: number): boolean {
    const table = this.#table;
    const { region, done } = request;
    const left = request.length - done;
    table.positions[slot] = request.position + done;
    if (region !== undefined) {
      table.lengths[slot] = Math.min(left, this.#maxBytes);
      table.arenas[slot] = region.arenaId;
      table.offsets[slot] = request.offset + done;
      return true;
    }
    if (request.buffer !== undefined) return this.#nextCopied(request, slot, request.buffer);
    table.lengths[slot] = Math.min(left, MAX_TRIM_BYTES);
    return true;
  }

  /** Takes the result of a piece. Returns true if another is now in the slot. */
  advance(request: Request, slot: number, result: number): boolean {
    // An aborted request goes no further, and leaves the caller's buffer alone.
    if (request.error !== undefined) {
      if (storesBytes(request.op) && result > 0) request.done += result;
      return false;
    }
    const reading = fillsBuffer(request.op);
    if (result < 0) {
      if (result === -ERESTART) return true;
      if ((result === -EAGAIN || result === -EINTR) && request.retries++ < MAX_RETRIES) return true;
      // EINVAL for a read that was resumed inside a block is not an error. It shows that the file system does need
      // alignment, so the previous piece came up short because the file ends there.
      if (!(reading && request.unaligned && result === -EINVAL)) request.error = this.failure(request, result);
      return false;
    }
    if (!hasRange(request.op)) return false;
    if (this.#mayResumeAnywhere && (result & this.#blockMask) !== 0) request.unaligned = true;
    const mask = request.unaligned ? 0 : this.#blockMask;
    const head = request.position + request.done - this.#table.positions[slot];
    // A direct write can resume only at a block.
    const usable = storesBytes(request.op) ? result & ~mask : result;
    const moved = Math.max(0, Math.min(usable - head, request.length - request.done));
    if (reading && request.buffer !== undefined && request.scratch !== undefined) {
      if (!this.#isIntact(request, request.buffer)) return false;
      request.buffer.set(request.scratch.bytes.subarray(head, head + moved), request.done);
    }
    request.done += moved;
    request.retries = 0;
    if (request.done === request.length) return false;
    // Where alignment is enforced, only the end of a file stops a direct read inside a block.
    if (reading && this.#backend.device.resizable && (result === 0 || (result & mask) !== 0)) return false;
    if (moved > 0 || (request.unaligned && result > 0)) return this.next(request, slot);
    request.error = this.failure(request, stalledResult(request.op));
    return false;
  }

  #nextCopied(request: Request, slot: number, buffer: Uint8Array): boolean {
    if (!this.#isIntact(request, buffer)) return false;
    const table = this.#table;
    const mask = request.unaligned ? 0 : this.#blockMask;
    const head = table.positions[slot] & mask;
    const wanted = Math.min(head + request.length - request.done, MAX_COPY_BYTES, this.#maxBytes);
    const length = (wanted + mask) & ~mask;
    try {
      // No later piece is longer than the first.
      request.scratch ??= takeScratch(length);
    } catch (error) {
      request.error = explain(error, 'cannot copy a buffer');
      return false;
    }
    if (!fillsBuffer(request.op)) request.scratch.bytes.set(buffer.subarray(request.done, request.done + length));
    table.positions[slot] -= head;
    table.lengths[slot] = length;
    table.arenas[slot] = request.scratch.arenaId;
    table.offsets[slot] = request.scratch.offset;
    return true;
  }

  #isIntact(request: Request, buffer: Uint8Array): boolean {
    if (buffer.length >= request.length) return true;
    request.error = this.lostBuffer(request);
    return false;
  }

  lostBuffer(request: Request): QpairError {
    const reason = `the buffer of the ${this.describe(request)} was released, transferred or shrunk meanwhile`;
    return invalid(reason, 'keep it until then');
  }

  /** The request in words. */
  describe({ op, length, position }: Request): string {
    const extent = hasRange(op) ? ` ${length} bytes at position ${position} of` : '';
    return `${OP_NAMES[op]} of${extent} ${this.#target}`;
  }

  /** The error of a request whose last piece had the result `reported`. */
  failure(request: Request, reported: number): QpairError {
    const result = this.#trueCause(request, reported);
    const failure = this.#backend.describe?.(result) ?? describeResult(result);
    const progress = request.done > 0 ? ` after ${request.done} bytes` : '';
    const status = statusOf(result);
    const tries = request.retries > 0 && status !== undefined ? `, in ${request.retries + 1} tries` : '';
    // Later flushes will fail too, so whatever the status says, trying again is no cure.
    const isPutOffFlush = (isFlush(request.op) || request.flushed) && status !== undefined && isTransient(status);
    return errorOf(
      {
        ...failure,
        ...(isPutOffFlush && { cure: REOPEN_CURE }),
        syscall: SYSCALLS[request.flushed ? Op.flush : request.op],
      },
      `${this.describe(request)} failed${progress}${tries}`,
    );
  }

  #trueCause({ op, position, length }: Request, reported: number): number {
    // The kernel cuts a direct write at the limit on file size, and then refuses it as unaligned.
    const mayBeCut = storesBytes(op) && reported === -EINVAL && this.#backend.device.resizable;
    return mayBeCut && position + length > system().fileSizeLimit() ? -EFBIG : reported;
  }
}
