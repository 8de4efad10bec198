import type { Backend } from '../backends/backend.js';
import type { DataOp } from '../base/operations.js';
import { hasRange, isFlush, OP_NAMES, Op, storesBytes } from '../base/operations.js';
import { Flag, Mark, type RequestTable, Wait, WaitMode } from '../base/request.js';
import { nowNs } from '../base/system.js';
import type { Policy } from '../policies/policy.js';
import type { Region } from './memory/pool.js';
import { Pieces } from './pieces.js';
import { Request, UNMARKED } from './request.js';
import { Syncs } from './syncs.js';

// V8 folds a module's own constants into its code, and loads an imported one at each use.
const { read: READ } = Op;
const { none: NONE, barrier: BARRIER } = Mark;
const { cached: CACHED, durable: DURABLE, quiet: QUIET } = Flag;
const NO_MARK = UNMARKED;

/** The counts that a queue keeps for `stats()`. */
class QueueCounts {
  /** By `Op`. */
  readonly requests = new Float64Array(OP_NAMES.length);
  readonly bytes = new Float64Array(OP_NAMES.length);
  errors = 0;
  copies = 0;
  batches = 0;
  /** The wake-ups that the backend cannot count: those from the event loop, and those in `Batch.waitAny`. */
  wakeups = 0;
}

/**
 * Connects a backend to a policy. Promises, blocking calls and batches all submit and reap through this class.
 *
 * A turn is any number of calls of `stage`, then `plan`, then `enter`. Between `plan` and `enter` the caller may
 * shorten `wait`. `enter` stages the next piece of each unfinished request, passes the finished ones through the policy
 * and `Syncs`, either of which may hold some back, and lists the rest in `delivered`.
 */
export class Queue {
  readonly backend: Backend;
  readonly policy: Policy;
  readonly pieces: Pieces;
  readonly syncs: Syncs;
  readonly wait = new Wait();
  /** The slots that the last `enter` delivered. */
  readonly delivered: Int32Array;
  /**
   * By slot, the slot's latest request. It is undefined for a transfer from `stageBound`, which gets a `Request` only
   * if it fails or comes up short.
   */
  readonly requests: (Request | undefined)[];
  readonly tally = new QueueCounts();
  /** Requests that are staged, with the device, or held back by the policy or by `syncs`. */
  undelivered = 0;
  /** Pieces that the next `enter` will submit. */
  staged = 0;
  /**
   * The size that the target is known to have reached. `info.size` can be larger, because it also counts the bytes that
   * write streams have acknowledged and not yet written.
   */
  writtenBytes: number;

  readonly #table: RequestTable;
  readonly #bound: (Region | undefined)[];
  readonly #size: { size: number };
  /** How many of the staged pieces the policy already knows of. */
  #announced = 0;

  /** `size` is kept up with writes past the end. */
  constructor(target: string, backend: Backend, policy: Policy, size: { size: number }) {
    this.backend = backend;
    this.policy = policy;
    this.pieces = new Pieces(target, backend);
    this.syncs = new Syncs(backend, this.pieces);
    this.delivered = new Int32Array(backend.table.depth);
    this.#table = backend.table;
    this.requests = Array.from({ length: backend.table.depth }, () => undefined);
    this.#bound = this.requests.map(() => undefined);
    this.#size = size;
    this.writtenBytes = size.size;
  }

  /** Returns false if the request is already over: it is empty, or it has failed. */
  stage(slot: number, request: Request): boolean {
    const { op } = request;
    this.requests[slot] = request;
    const durable = request.durable && storesBytes(op);
    const isSync = durable || isFlush(op);
    if (
      (isSync && this.syncs.refuses(request)) ||
      (request.length === 0 && hasRange(op)) ||
      !this.pieces.next(request, slot)
    ) {
      this.#account(request);
      return false;
    }
    if (isSync) this.syncs.begin(slot, request);
    this.#enqueue(slot, op, request.mark, (durable ? DURABLE : 0) | (request.cached ? CACHED : 0));
    return true;
  }

  /**
   * Binds a buffer's memory to a slot, so that `stageBound` can use it again and again. The slot takes over the
   * caller's reference to `region`.
   */
  bind(slot: number, region: Region, offset: number): void {
    this.#bound[slot]?.drop();
    this.#bound[slot] = region;
    this.requests[slot] = undefined;
    this.#table.arenas[slot] = region.arenaId;
    this.#table.offsets[slot] = offset;
  }

  unbindAll(): void {
    for (const region of this.#bound) region?.drop();
    this.#bound.fill(undefined);
  }

  /**
   * Stages a transfer of one piece, which is not durable, on the slot's bound memory. Unless it fails or is short, it
   * lives only in the table.
   */
  stageBound(slot: number, op: DataOp, position: number, length: number, mark: Request['mark']): void {
    this.#table.positions[slot] = position;
    this.#table.lengths[slot] = length;
    this.#enqueue(slot, op, mark, 0);
  }

  /** Asks the policy how to wait for `wanted` completions. Something must be undelivered. */
  plan(wanted: number): void {
    const wait = this.wait;
    if (this.staged > this.#announced) this.#announce();
    wait.mode = WaitMode.sleep;
    wait.loud = 1;
    wait.count = 0;
    wait.untilNs = Infinity;
    const { held } = this.syncs;
    this.policy.plan(wait, held === 0 ? wanted : Math.min(wanted, this.undelivered - held));
  }

  /** Submits, waits as `wait` says, and returns how many slots it has listed in `delivered`. */
  enter(): number {
    const { completions, results, lengths, submissions } = this.#table;
    const { delivered, requests } = this;
    if (this.staged > 0) this.tally.batches++;
    const completed = this.backend.enter(this.staged, this.wait);
    let resumed = 0;
    let finished = 0;
    for (let index = 0; index < completed; index++) {
      const slot = completions[index];
      const request = requests[slot];
      const result = results[slot];
      if (request === undefined && result === lengths[slot]) {
        delivered[finished++] = slot;
      } else if (request !== undefined && result === request.length && request.scratch === undefined) {
        request.done = result;
        delivered[finished++] = slot;
      } else if (this.pieces.advance(request ?? this.#promote(slot), slot, result)) {
        submissions[resumed++] = slot;
      } else {
        delivered[finished++] = slot;
      }
    }
    this.staged = resumed;
    this.#announced = resumed;

    let count = this.policy.looked(delivered, finished, this.wait);
    if (this.syncs.active && count > 0) count = this.syncs.filterFinished(delivered, count);
    this.#accountDelivered(count);
    this.undelivered -= count;
    return count;
  }

  /** Notes that the target reaches at least this far. */
  grow(endBytes: number): void {
    if (endBytes <= this.writtenBytes) return;
    this.writtenBytes = endBytes;
    this.#size.size = Math.max(this.#size.size, endBytes);
  }

  #enqueue(slot: number, op: Op, mark: Request['mark'], flags: number): void {
    const table = this.#table;
    table.ops[slot] = op;
    table.marks[slot] = mark;
    table.flags[slot] = flags;
    if (storesBytes(op) && (flags & DURABLE) === 0) this.syncs.noteWrite(flags === CACHED);
    table.submissions[this.staged++] = slot;
    this.undelivered++;
  }

  #announce(): void {
    const { submissions, marks, flags, ops, lengths } = this.#table;
    const { staged, wait, policy } = this;
    wait.nowNs = nowNs();
    let last = staged - 1;
    while (last >= this.#announced && marks[submissions[last]] !== NO_MARK) last--;
    for (let index = this.#announced; index < staged; index++) {
      const slot = submissions[index];
      let mark = marks[slot];
      if (mark === NO_MARK) marks[slot] = mark = index === last ? BARRIER : NONE;
      if (policy.submitted(slot, ops[slot], lengths[slot], mark as Mark, wait)) flags[slot] |= QUIET;
    }
    this.#announced = staged;
  }

  /**
   * Builds a `Request` for a transfer from `stageBound` that failed or came up short, to resume it or hold its error.
   */
  #promote(slot: number): Request {
    const table = this.#table;
    const request = new Request();
    request.op = table.ops[slot];
    request.position = table.positions[slot];
    request.length = table.lengths[slot];
    request.done = 0;
    request.offset = table.offsets[slot];
    request.region = this.#bound[slot];
    this.#bound[slot] = undefined;
    this.requests[slot] = request;
    return request;
  }

  #accountDelivered(count: number): void {
    const { ops, lengths, positions } = this.#table;
    const { delivered, requests } = this;
    let reads = 0;
    let bytesRead = 0;
    for (let index = 0; index < count; index++) {
      const slot = delivered[index];
      const request = requests[slot];
      if (request !== undefined) {
        this.#account(request);
      } else if (ops[slot] === READ) {
        reads++;
        bytesRead += lengths[slot];
      } else {
        const op = ops[slot];
        this.tally.requests[op]++;
        this.tally.bytes[op] += lengths[slot];
        if (storesBytes(op)) this.grow(positions[slot] + lengths[slot]);
      }
    }
    this.tally.requests[READ] += reads;
    this.tally.bytes[READ] += bytesRead;
  }

  #account(request: Request): void {
    const { tally } = this;
    const { op, done } = request;
    if (request.scratch !== undefined) tally.copies++;
    if (request.error === undefined) {
      tally.requests[op]++;
      tally.bytes[op] += done;
    } else {
      tally.errors++;
    }
    if (storesBytes(op) && done > 0) this.grow(request.position + done);
    request.releaseMemory();
  }
}
