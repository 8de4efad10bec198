import { READY } from '../backends/backend.js';
import { invalid, QpairError, show } from '../base/errors.js';
import type { DataOp } from '../base/operations.js';
import { Op } from '../base/operations.js';
import { WaitMode } from '../base/request.js';
import { nowNs, system } from '../base/system.js';
import type { Checker } from './checker.js';
import type { DiskCore } from './core.js';
import type { Lease } from './lease.js';
import type { Queue } from './queue.js';
import { Request, UNMARKED } from './request.js';
import type { BlockingOptions, Position } from './types.js';

const State = { unused: 0, busy: 1, complete: 2 } as const;
const { read: READ, write: WRITE } = Op;
/** Stands for no buffer, where undefined would equal a missing argument. */
const NO_BUFFER = new Uint8Array(0);

/** The position of the transfer that is being staged, if it is a number. */
const passed = new Float64Array(1);

/**
 * Moves a position that is a number to `passed`, and returns 0 in its place. V8 would box a position of 2 GiB or more to
 * pass it to a function that is not inlined.
 */
function pass(position: Position): Position {
  if (typeof position !== 'number') return position;
  passed[0] = position;
  return 0;
}

function checkTimeout(timeoutMs: number): void {
  if (typeof timeoutMs !== 'number' || !(timeoutMs >= 0)) {
    throw invalid(`the timeout is ${show(timeoutMs)}`, 'give milliseconds from 0 to Infinity');
  }
}

/**
 * A disk's queue, for loops that cannot afford a promise an I/O. It allocates nothing and it blocks the thread.
 *
 * The caller names each request by a slot, from 0 to `depth - 1`. A slot is busy from the call that stages it until
 * `wait` lists it in `completed`. A wrong argument throws and stages nothing; an I/O error is thrown by `result`.
 */
export class Batch {
  /** The slots that the last `wait` found complete, at its first indexes. */
  readonly completed: Int32Array;

  readonly #lease: Lease<DiskCore>;
  readonly #queue: Queue;
  readonly #checker: Checker;
  readonly #mark: Request['mark'] = UNMARKED;
  readonly #requests: Request[];
  readonly #states: Uint8Array;
  /**
   * By slot, the request that holds the slot's result. It is undefined for a transfer that took the fast path and
   * succeeded, whose byte count is in `#results`.
   */
  #outcomes: readonly (Request | undefined)[];
  #results: Int32Array;
  readonly #positions: Float64Array;
  /** What to add to a slot to get its index in those three, and in the queue's table. */
  #base: number;
  /** By slot, the buffer that is bound to it. */
  readonly #buffers: Uint8Array[];
  /** The slots that are complete and that no `wait` has listed yet. */
  readonly #found: Int32Array;
  #foundCount = 0;
  #closed = false;

  static #fds = new Int32Array(0);

  /** @internal */
  constructor(lease: Lease<DiskCore>, mark: Request['mark']) {
    const { core } = lease;
    const { depth } = core.info;
    this.completed = new Int32Array(depth);
    this.#lease = lease;
    this.#queue = core.queue;
    this.#checker = core.checker;
    this.#mark = mark;
    this.#requests = Array.from({ length: depth }, () => new Request());
    this.#states = new Uint8Array(depth);
    this.#base = core.queue.takeRange();
    this.#outcomes = core.queue.hub.requests;
    this.#results = core.queue.backend.table.results;
    this.#positions = core.queue.backend.table.positions;
    this.#buffers = this.#requests.map(() => NO_BUFFER);
    this.#found = new Int32Array(depth);
  }

  /** How many slots are busy. */
  get inFlight(): number {
    return (this.#closed ? 0 : this.#queue.undelivered) + this.#foundCount;
  }

  /** Stages a read into the first `length` bytes of `buffer`: all of it by default. */
  read(slot: number, buffer: Uint8Array, position: Position, length?: number, options?: BlockingOptions): void {
    this.#transfer(slot, READ, buffer, pass(position), length, options);
  }

  write(slot: number, buffer: Uint8Array, position: Position, length?: number, options?: BlockingOptions): void {
    this.#transfer(slot, WRITE, buffer, pass(position), length, options);
  }

  /** Stages a flush. Unlike `Disk.flush`, it covers only the writes that have completed. */
  flush(slot: number, options?: BlockingOptions): void {
    const request = this.#begin(slot, options);
    this.#checker.flush(request);
    this.#stage(slot, request);
  }

  trim(slot: number, position: Position, length: Position, options?: BlockingOptions): void {
    const request = this.#begin(slot, options);
    this.#checker.trim(request, position, length);
    this.#stage(slot, request);
  }

  /** Sends what is staged, without waiting. */
  submit(): void {
    if (!this.#closed && this.#queue.hasUnsent) this.#keep(this.#look());
  }

  /**
   * Sends what is staged, and waits as the disk's policy says until `min` requests are complete, or all that are in
   * flight, or the time is up. Returns how many slots it has listed in `completed`. With a `min` of 0 it only looks.
   */
  wait(min = 1, timeoutMs = Infinity): number {
    if (!(Number.isInteger(min) && min >= 0)) throw invalid(`wait() was asked for ${show(min)}`, 'give a count from 0');
    checkTimeout(timeoutMs);
    const queue = this.#queue;
    const wanted = Math.min(min, this.inFlight);
    let count = 0;
    if (this.#foundCount < wanted) {
      const { wait } = queue;
      const endNs = timeoutMs === Infinity ? Infinity : nowNs() + timeoutMs * 1e6;
      for (;;) {
        queue.plan(wanted - this.#foundCount);
        if (endNs < wait.untilNs) wait.untilNs = endNs;
        count = queue.enter();
        if (this.#foundCount + count >= wanted || wait.nowNs >= endNs) break;
        this.#keep(count);
      }
    } else if (!this.#closed && queue.undelivered > 0) {
      count = this.#look();
    }
    return this.#list(count);
  }

  /** The bytes that a completed slot's request moved. It throws the request's `QpairError` if that failed. */
  result(slot: number): number {
    if (typeof slot !== 'number') throw this.#refusal(slot, undefined);
    if (this.#states[slot] !== State.complete) {
      throw invalid(`slot ${show(slot)} has no result`, 'ask only for a slot that wait() has listed in completed');
    }
    const index = (this.#base + slot) | 0;
    const request = this.#outcomes[index];
    if (request === undefined) return this.#results[index];
    if (request.error !== undefined) throw request.error;
    return request.done;
  }

  /** Waits for what is in flight, lists it in `completed`, and gives the queue back to the disk. */
  close(): void {
    if (this.#closed) return;
    this.wait(this.inFlight);
    // The disk will use the table again, and the results must outlast that.
    this.#results = this.#results.slice(this.#base, this.#base + this.#states.length);
    this.#outcomes = this.#outcomes.slice(this.#base, this.#base + this.#states.length);
    this.#base = 0;
    this.#buffers.fill(NO_BUFFER);
    this.#queue.releaseRange();
    this.#closed = true;
    this.#lease.core.batch = undefined;
  }

  /**
   * Sends what each batch has staged, and waits until `wait(0)` on one of them has something to list, or the time is
   * up. It returns at once if none has anything in flight.
   */
  static waitAny(batches: readonly Batch[], timeoutMs = Infinity): void {
    // Unlike `every`, `findIndex` also visits an array's holes.
    if (!Array.isArray(batches) || batches.findIndex(Batch.#isNoBatch) >= 0) {
      throw invalid(`waitAny() was given ${show(batches)}`, 'give an array of batches');
    }
    checkTimeout(timeoutMs);
    if (Batch.#fds.length < batches.length) Batch.#fds = new Int32Array(batches.length);
    const endNs = timeoutMs === Infinity ? Infinity : nowNs() + timeoutMs * 1e6;
    for (;;) {
      let first: Batch | undefined;
      let found = 0;
      for (const batch of batches) {
        if (batch.inFlight > batch.#foundCount) {
          first ??= batch;
          batch.#keep(batch.#look());
        }
        found += batch.#foundCount;
      }
      if (found > 0 || first === undefined || first.#queue.wait.nowNs >= endNs) return;
      if (Batch.#sleep(batches, endNs)) first.#queue.tally.wakeups++;
    }
  }

  static #isNoBatch(value: unknown): boolean {
    return !(value instanceof Batch);
  }

  /** Sleeps only if every policy wants to, and returns whether it did. */
  static #sleep(batches: readonly Batch[], endNs: number): boolean {
    const fds = Batch.#fds.fill(-1);
    let untilNs = endNs;
    for (let index = 0; index < batches.length; index++) {
      if (batches[index].inFlight === 0) continue;
      const queue = batches[index].#queue;
      queue.plan(1);
      if (queue.hasUnsent || queue.wait.mode !== WaitMode.sleep) return false;
      fds[index] = queue.arm();
      if (fds[index] === READY || queue.wait.untilNs <= queue.wait.nowNs) return false;
      untilNs = Math.min(untilNs, queue.wait.untilNs);
    }
    system().waitReadable(fds, untilNs);
    return true;
  }

  /**
   * Stages a read or a write, whose position has been through `pass`. There is a fast path for a slot that has had such
   * a transfer before, which needs no `Request`. If it is given the same buffer again, that is still bound to it, and
   * only its entries in the table change.
   *
   * This is one function so that it is too long for V8 to inline. `read` and `write` then stay short enough to be inlined
   * in the caller's loop, which would otherwise box its positions to call them.
   */
  #transfer(
    slot: number,
    op: DataOp,
    buffer: Uint8Array,
    at: Position,
    length?: number,
    options?: BlockingOptions,
  ): void {
    const position = passed[0];
    const queue = this.#queue;
    const checker = this.#checker;
    const states = this.#states;
    if (typeof at === 'number' && typeof slot === 'number' && states[slot] === State.complete) {
      const index = (this.#base + slot) | 0;
      if (this.#outcomes[index] === undefined && (this.#buffers[slot] === buffer || this.#rebind(slot, buffer))) {
        const capacity = buffer.length;
        const bytes = length ?? capacity;
        if (checker.isOnePiece(op, passed, bytes) && bytes <= capacity && !options?.durable) {
          const mark = options === undefined ? this.#mark : this.#begin(slot, options).mark;
          this.#positions[index] = position;
          states[slot] = State.busy;
          queue.stageBound(index, op, bytes | 0, mark);
          return;
        }
      }
    }
    const request = this.#begin(slot, options);
    checker.transfer(request, op, buffer, typeof at === 'number' ? position : at, length);
    const { region } = request;
    passed[0] = request.position;
    if (region === undefined || request.durable || !checker.isOnePiece(op, passed, request.length)) {
      this.#stage(slot, request);
      return;
    }
    const index = this.#base + slot;
    queue.hub.bind(index, region, request.offset);
    request.region = undefined;
    this.#buffers[slot] = buffer;
    this.#positions[index] = request.position;
    queue.stageBound(index, op, request.length, request.mark);
    states[slot] = State.busy;
  }

  /** Binds another buffer to a slot, if the device can use its memory. */
  #rebind(slot: number, buffer: Uint8Array): boolean {
    const place = this.#closed ? undefined : this.#checker.placeOf(buffer);
    if (place === undefined) return false;
    place.region.hold();
    this.#queue.hub.bind(this.#base + slot, place.region, place.offset);
    this.#buffers[slot] = buffer;
    return true;
  }

  #begin(slot: number, options: BlockingOptions | undefined): Request {
    const state = typeof slot === 'number' ? this.#states[slot] : undefined;
    if (state === undefined || state === State.busy || this.#closed) throw this.#refusal(slot, state);
    const request = this.#requests[slot];
    this.#states[slot] = State.unused;
    this.#checker.options(request, options, this.#mark, true);
    return request;
  }

  #refusal(slot: number, state: number | undefined): QpairError {
    if (this.#closed)
      return new QpairError('ERR_QPAIR_CLOSED', 'the batch is closed', { cure: 'get another from disk.batch()' });
    if (state === State.busy) return invalid(`slot ${slot} is busy`, 'use it again once wait() has listed it');
    return invalid(`the slot is ${show(slot)}`, `give a whole number from 0 to ${this.#states.length - 1}`);
  }

  #stage(slot: number, request: Request): void {
    this.#states[slot] = State.busy;
    if (!this.#queue.stage(this.#base + slot, request)) this.#found[this.#foundCount++] = slot;
  }

  /** Takes a turn without waiting, and returns how many slots it has delivered. */
  #look(): number {
    this.#queue.plan(1);
    this.#queue.wait.mode = WaitMode.look;
    return this.#queue.enter();
  }

  /** Keeps the `count` slots that the last turn delivered for a later `#list`. */
  #keep(count: number): void {
    const { delivered } = this.#queue.hub;
    for (let index = 0; index < count; index++) this.#found[this.#foundCount++] = delivered[index] - this.#base;
  }

  /** Lists in `completed` the slots that were kept, then the `count` of the last turn. Returns how many it listed. */
  #list(count: number): number {
    const { completed } = this;
    const { delivered } = this.#queue.hub;
    const states = this.#states;
    const base = this.#base;
    const kept = this.#foundCount;
    for (let index = 0; index < kept + count; index++) {
      const slot = index < kept ? this.#found[index] : delivered[index - kept] - base;
      completed[index] = slot;
      states[slot] = State.complete;
    }
    this.#foundCount = 0;
    return kept + count;
  }
}
