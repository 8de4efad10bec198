import type { Backend } from '../../backends/backend.js';
import { describeResult } from '../../backends/failures.js';
import { explain, type QpairError } from '../../base/errors.js';
import { isFlush, movesData, Op, storesBytes } from '../../base/operations.js';
import { Flag } from '../../base/request.js';
import type { Hub } from '../hub.js';
import type { Request } from '../request.js';
import { BufferLost, Part, Parts } from './parts.js';
import { type Pieces, stalledResult } from './pieces.js';

/** How many pieces a disk may have in flight beyond the first of each request. */
export const MAX_SPARE_SLOTS = 32;
/** A request takes no further slot once its copied parts in flight have this much. */
const MAX_BOUNCE_BYTES = 2 << 20;
/** What a device says to an operation for zeroes that it lacks, or that it does not take at this length. */
const CANNOT_ZERO = ['EOPNOTSUPP', 'ERR_QPAIR_NVME_INVALID_OPCODE', 'ERR_QPAIR_NVME_INVALID_FIELD'];

/** What a split request needs of its disk's queue. */
export interface SplitHost {
  readonly backend: Backend;
  readonly hub: Hub;
  readonly pieces: Pieces;
  readonly writtenBytes: number;
  /** How many more spare slots the disk may take. */
  spareSlots: number;
  /** False once it is known that the device has no operation that writes zeroes. */
  canZero: boolean;
  post(slot: number): void;
}

/** Calls `spread` on each of `splits` whose request is in one of the first `count` of `slots`. */
export function spreadAll(
  splits: Map<Request, Split>,
  { requests }: Hub,
  slots: readonly number[],
  count: number,
): void {
  for (let index = 0; index < count; index++) {
    const request = requests[slots[index]];
    if (request !== undefined) splits.get(request)?.spread();
  }
}

/**
 * Runs a request that is more than one piece, with its parts in flight together. One part uses the request's own slot,
 * and the others use spare ones. The request is over only once every part is, and its outcome is that of the first part
 * that failed or came up short.
 *
 * A write that grows a file sends one part at a time, so that the file has no gap if the process is killed. So does the
 * zeroing of a file, whose first part finds out whether all of it fits. On a file or a block device, a durable request
 * of several parts sends a flush after them, and so syncs once.
 */
export class Split {
  /** The request's own slot. */
  readonly slot: number;

  readonly #host: SplitHost;
  readonly #request: Request;
  readonly #parts: Parts;
  readonly #inOrder: boolean;
  /** By slot. */
  readonly #running = new Map<number, Part>();
  #bounceBytes = 0;
  /** The flags and the mark that every part has. */
  #flags: number;
  #mark: number;
  /** Whether each part is durable by itself, so that no flush is needed. */
  #durableParts = false;
  /** How far the request has got if no earlier part stops short, and the result and error of the part that did. */
  #reached: number;
  #result = 0;
  #error: QpairError | undefined;

  constructor(host: SplitHost, request: Request, slot: number) {
    const { device } = host.backend;
    this.#host = host;
    this.#request = request;
    this.slot = slot;
    this.#parts = new Parts(request, device, host.canZero);
    const grows = request.position + request.length > host.writtenBytes;
    this.#inOrder = device.resizable === true && storesBytes(request.op) && (grows || !movesData(request.op));
    this.#flags = request.blocking ? Flag.blocking : 0;
    this.#mark = request.mark;
    this.#reached = request.length;
  }

  get copied(): boolean {
    return this.#parts.copied;
  }

  /** Puts the first part in the request's slot. Returns false, with `request.error` set, if there can be none. */
  start(): boolean {
    const { op, durable } = this.#request;
    if (!this.#launch(this.slot)) {
      this.#conclude();
      return false;
    }
    // A drive's own durable write costs less than a flush of its whole cache. A remote drive could also lose the data
    // before the flush, and after a reconnection the flush would still succeed.
    const isDrive = this.#host.backend.device.inode === undefined;
    this.#durableParts = durable && storesBytes(op) && (isDrive || (movesData(op) && !this.#parts.hasMore));
    if (this.#durableParts) {
      this.#flags |= Flag.durable;
      this.#host.hub.table.flags[this.slot] |= Flag.durable;
    }
    return true;
  }

  /** Posts the other parts, once the policy has seen the request. They are marked, ordered, and loud or quiet as it is. */
  spread(): void {
    const { flags, marks } = this.#host.hub.table;
    this.#flags |= flags[this.slot] & (Flag.quiet | Flag.first | Flag.last | Flag.priority);
    this.#mark = marks[this.slot];
    this.#fill();
  }

  partIn(slot: number): Part {
    return this.#running.get(slot) as Part;
  }

  /** Takes the result of a piece. Returns true once the request is over. */
  advance(slot: number, result: number): boolean {
    const host = this.#host;
    const part = this.partIn(slot);
    part.error ??= this.#request.error;
    if (this.#isRefusedZeroing(part, result)) {
      host.canZero = false;
      this.#parts.sendsZeroes = true;
      this.#parts.putBack(part);
    } else if (host.pieces.advance(part, slot, result)) {
      host.post(slot);
      return false;
    } else {
      this.#finish(part, result);
    }
    this.#running.delete(slot);
    if (part.bounce !== undefined) this.#bounceBytes -= part.length;
    part.releaseMemory();
    if (slot !== this.slot) {
      host.hub.spareSlots.give(slot);
      host.spareSlots++;
    }
    this.#fill();
    if (this.#running.size > 0 || this.#flush()) return false;
    this.#conclude();
    return true;
  }

  get #goesOn(): boolean {
    return this.#request.error === undefined && this.#error === undefined && this.#reached === this.#request.length;
  }

  #isRefusedZeroing({ op }: Part, result: number): boolean {
    if (result >= 0 || movesData(op) || !storesBytes(op)) return false;
    return CANNOT_ZERO.includes(describeResult(result).code);
  }

  #fill(): void {
    const host = this.#host;
    while (this.#parts.hasMore && this.#goesOn) {
      if (this.#running.size > 0 && (this.#inOrder || this.#bounceBytes >= MAX_BOUNCE_BYTES)) return;
      if (!this.#running.has(this.slot)) {
        if (this.#launch(this.slot)) host.post(this.slot);
        continue;
      }
      const slot = host.spareSlots > 0 ? host.hub.spareSlots.take() : -1;
      if (slot < 0) return;
      if (this.#launch(slot)) {
        host.spareSlots--;
        host.hub.requests[slot] = this.#request;
        host.post(slot);
      } else {
        host.hub.spareSlots.give(slot);
      }
    }
  }

  /** Puts the next part in a slot. Returns false if that fails, and the request with it. */
  #launch(slot: number): boolean {
    try {
      this.#place(this.#parts.next(), slot);
      return true;
    } catch (error) {
      this.#stop(this.#parts.nextOffset, 0, this.#explain(error));
      return false;
    }
  }

  #place(part: Part, slot: number): void {
    const { ops, flags, marks, offsets } = this.#host.hub.table;
    this.#host.pieces.next(part, slot);
    if (!movesData(part.op)) offsets[slot] = Math.min((this.#request.length - part.from) / 2 ** 20, 2 ** 31 - 1);
    ops[slot] = part.op;
    flags[slot] = this.#flags | (part.cached ? Flag.cached : 0);
    marks[slot] = this.#mark;
    this.#running.set(slot, part);
    if (part.bounce !== undefined) this.#bounceBytes += part.length;
  }

  #finish(part: Part, result: number): void {
    const request = this.#request;
    if (isFlush(part.op)) {
      this.#result = result;
      this.#error = part.error;
    } else if (request.error !== undefined) {
      // An aborted request leaves the caller's buffer alone.
      const written = storesBytes(part.op) ? part.done : 0;
      if (part.from + written < part.to) this.#stop(part.from + written, result, undefined);
    } else {
      try {
        const end = this.#parts.finish(part);
        if (end < part.to && end < this.#reached) request.retries = part.retries;
        if (end < part.to) this.#stop(end, part.error && result >= 0 ? stalledResult(part.op) : result, part.error);
      } catch (error) {
        this.#stop(part.from, 0, this.#explain(error));
      }
    }
  }

  #stop(offset: number, result: number, error: QpairError | undefined): void {
    if (offset >= this.#reached) return;
    this.#reached = offset;
    this.#result = result;
    this.#error = error;
  }

  #explain(error: unknown): QpairError {
    if (error instanceof BufferLost) return this.#host.pieces.lostBuffer(this.#request);
    return explain(error, 'cannot copy a buffer');
  }

  /** Sends the flush that a durable request still needs, and returns whether it did. */
  #flush(): boolean {
    const request = this.#request;
    if (!request.durable || !storesBytes(request.op) || this.#durableParts || request.flushed || !this.#goesOn) {
      return false;
    }
    const part = new Part();
    part.op = Op.flush;
    part.position = part.length = part.done = 0;
    request.flushed = true;
    this.#place(part, this.slot);
    this.#host.post(this.slot);
    return true;
  }

  #conclude(): void {
    const request = this.#request;
    const { pieces, hub } = this.#host;
    this.#parts.release();
    request.done = this.#parts.hasMore ? Math.min(this.#reached, this.#parts.nextOffset) : this.#reached;
    hub.table.results[this.slot] = this.#result;
    // A part's error names only the part.
    if (this.#error !== undefined)
      request.error ??= this.#result < 0 ? pieces.failure(request, this.#result) : this.#error;
  }
}
