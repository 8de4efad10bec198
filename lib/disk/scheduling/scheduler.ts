import type { QpairError } from '../../base/errors.js';
import { changesData, Op } from '../../base/operations.js';
import { nowNs } from '../../base/system.js';
import type { Queue } from '../queue.js';
import type { RequestOptions } from '../types.js';
import { Call, Epoch, Line } from './call.js';
import { watch } from './cancel.js';
import { afterPromises, EventLoopWaiter } from './event-loop.js';
import { type OrderedDisk, WriteOrder } from './order.js';

/** How long a blocking call waits on one disk before it looks at the others that it depends on. */
const LOOK_NS = 100_000;

/** Shares a queue's slots among promises, blocking calls and streams, and settles them. */
export class Scheduler implements OrderedDisk {
  /** Calls that have no slot yet. */
  waiting = 0;
  readonly direct: boolean;
  readonly writable: boolean;
  readonly waiter: EventLoopWaiter;
  readonly order: WriteOrder;

  readonly #queue: Queue;
  readonly #maxWaiting: number;
  readonly #calls: Call[];
  readonly #freeSlots: Int32Array;
  #freeCount: number;
  readonly #spare: Call[] = [];
  readonly #line = new Line();
  /** The calls that `order` keeps behind others, which may be another disk's. */
  readonly #blocked = new Line();
  /** Oldest first. New writes join the last. */
  readonly #epochs = [new Epoch()];
  readonly #wantRoom: (() => void)[] = [];
  #streamCalls = 0;
  #admitting = false;
  #onIdle: (() => void) | undefined;

  // One executor serves every promise, so that a request makes no closure.
  #starting = new Call();
  readonly #capture = (resolve: (bytes: number) => void, reject: (error: Error) => void) => {
    this.#starting.resolve = resolve;
    this.#starting.reject = reject;
  };
  readonly #admitMore = afterPromises(() => {
    this.#admitting = false;
    this.#admit();
  });

  constructor(queue: Queue, maxWaiting: number, writable: boolean) {
    const { depth } = queue.backend.table;
    this.direct = queue.backend.device.direct;
    this.writable = writable;
    this.order = WriteOrder.join(queue.backend.device, this);
    this.#queue = queue;
    this.#maxWaiting = maxWaiting;
    this.#calls = new Array(depth);
    this.#freeSlots = Int32Array.from({ length: depth }, (_, index) => depth - 1 - index);
    this.#freeCount = depth;
    const idle = () => this.#freeCount === depth;
    this.waiter = new EventLoopWaiter(queue, (count) => this.#deliver(count), idle);
  }

  /** How many more calls can be taken. A stream's are not counted, as it makes several on one turn of `ready`. */
  get room(): number {
    return this.#freeCount + this.#maxWaiting - this.waiting + this.#streamCalls;
  }

  get writtenBytes(): number {
    return this.#queue.writtenBytes;
  }

  set writtenBytes(bytes: number) {
    this.#queue.writtenBytes = bytes;
  }

  get idle(): boolean {
    return this.#queue.undelivered === 0 && this.waiting === 0;
  }

  /** A call to fill in, and then to pass to `start` or `block`. */
  take(): Call {
    return this.#spare.pop() ?? new Call();
  }

  start(call: Call, options: RequestOptions | undefined): Promise<number> {
    this.#starting = call;
    const promise = new Promise(this.#capture);
    if (options !== undefined && (options.signal !== undefined || options.timeoutMs !== undefined)) {
      this.#watch(call, options);
    }
    this.#enlist(call, this.order.busy ? this.order.admit(call, this) : undefined, false);
    this.waiter.schedule();
    return promise;
  }

  /** Starts a stream's call, which already has its `resolve` and `reject`, once the `earlier` ones are over. */
  submit(call: Call, earlier: ReadonlySet<Call>): void {
    this.#streamCalls++;
    call.whenOver(() => this.#streamCalls--);
    this.#enlist(call, earlier, false);
    this.waiter.schedule();
  }

  /** Rejects a call, unless the device already has it. */
  withdraw(call: Call, error: QpairError): void {
    if (call.line !== undefined) this.#cancel(call, error);
  }

  /** Goes ahead of the calls that wait. Promises that complete meanwhile are settled too. */
  block(call: Call): number {
    const queue = this.#queue;
    const alone = this.idle;
    call.over = false;
    this.#enlist(call, this.order.busy ? this.order.admit(call, this) : undefined, true);
    while (!call.over) {
      if (this.#blocked.first === undefined) {
        queue.plan(1);
        this.#deliver(queue.enter());
      } else {
        this.order.look();
      }
    }
    if (!alone) this.waiter.schedule();
    const { error } = call;
    this.#recycle(call);
    if (error !== undefined) throw error;
    return call.done;
  }

  look(): void {
    const queue = this.#queue;
    if (this.#freeCount === this.#calls.length) return;
    queue.plan(1);
    queue.wait.untilNs = Math.min(queue.wait.untilNs, nowNs() + LOOK_NS);
    this.#deliver(queue.enter());
    this.waiter.schedule();
  }

  *changes(): Iterable<Call> {
    for (const calls of [this.#calls, this.#line, this.#blocked]) {
      for (const call of calls) if (call?.epoch !== undefined) yield call;
    }
  }

  ready(): Promise<void> {
    return new Promise((resolve) => {
      this.#wantRoom.push(resolve);
      this.#admit();
    });
  }

  /** Resolves when every call is over. It is for one caller, who lets no new call in. */
  async drain(): Promise<void> {
    if (this.idle) return;
    await new Promise<void>((resolve) => {
      this.#onIdle = resolve;
    });
  }

  /** Called once, with nothing in flight. */
  close(): void {
    this.waiter.close();
    this.order.leave(this);
  }

  #watch(call: Call, options: RequestOptions): void {
    const describe = () => this.#queue.pieces.describe(call);
    call.unwatch = watch(options, describe, (error) => this.#cancel(call, error));
  }

  #enlist(call: Call, earlier: ReadonlySet<Call> | undefined, first: boolean): void {
    if (call.op !== Op.read && this.#joinEpoch(call)) return;
    if (earlier !== undefined && earlier.size > 0) {
      this.#follow(call, earlier);
      return;
    }
    if (this.#freeCount > 0) {
      this.#stage(call);
      return;
    }
    this.waiting++;
    if (first) this.#line.unshift(call);
    else this.#line.push(call);
  }

  #follow(call: Call, earlier: ReadonlySet<Call>): void {
    let left = earlier.size;
    const onOver = () => {
      // A call that was cancelled has left the line, and is never reused.
      if (--left > 0 || call.line !== this.#blocked) return;
      this.#blocked.remove(call);
      this.#line.push(call);
      this.#refill();
      this.waiter.schedule();
    };
    for (const other of earlier) other.whenOver(onOver);
    this.#blocked.push(call);
    this.waiting++;
  }

  /** Keeps a flush behind the writes and trims that were called before it. Returns true if the call must wait. */
  #joinEpoch(call: Call): boolean {
    const epochs = this.#epochs;
    const newest = epochs[epochs.length - 1];
    if (changesData(call.op)) {
      call.epoch = newest;
      newest.unfinished++;
      return false;
    }
    if (call.op !== Op.flush) return false;
    if (newest.unfinished > 0) epochs.push(new Epoch());
    if (epochs.length === 1) return false;
    epochs[epochs.length - 2].flushes.push(call);
    this.waiting++;
    return true;
  }

  #stage(call: Call): void {
    const slot = this.#freeSlots[this.#freeCount - 1];
    if (this.#queue.stage(slot, call)) {
      this.#freeCount--;
      this.#calls[slot] = call;
    } else {
      this.#finish(call);
    }
  }

  #deliver(count: number): void {
    const { delivered } = this.#queue;
    for (let index = 0; index < count; index++) {
      const slot = delivered[index];
      this.#freeSlots[this.#freeCount++] = slot;
      this.#finish(this.#calls[slot]);
    }
    this.#refill();
  }

  #refill(): void {
    const line = this.#line;
    while (this.#freeCount > 0 && line.first !== undefined) {
      const call = line.first;
      line.remove(call);
      this.waiting--;
      this.#stage(call);
    }
    if (this.#wantRoom.length > 0) this.#admit();
    if (this.#onIdle !== undefined && this.idle) this.#onIdle();
  }

  #finish(call: Call): void {
    const { epoch } = call;
    call.epoch = undefined;
    call.over = true;
    if (epoch !== undefined && --epoch.unfinished === 0) this.#releaseFlushes();
    const unsettled = call.resolve !== undefined;
    if (unsettled) this.#settle(call);
    if (call.afterwards !== undefined) this.#runAfterwards(call, call.afterwards);
    if (unsettled) this.#recycle(call);
  }

  #runAfterwards(call: Call, callbacks: readonly (() => void)[]): void {
    call.afterwards = undefined;
    for (const callback of callbacks) callback();
  }

  #settle(call: Call): void {
    call.unwatch?.();
    if (call.error === undefined) call.resolve?.(call.done);
    else call.reject?.(call.error);
    call.resolve = call.reject = call.unwatch = undefined;
  }

  #recycle(call: Call): void {
    // An error's stack would keep the program's disk from being collected.
    call.error = undefined;
    if (this.#spare.length < 2 * this.#calls.length) this.#spare.push(call);
  }

  #releaseFlushes(): void {
    const epochs = this.#epochs;
    for (; epochs.length > 1 && epochs[0].unfinished === 0; epochs.shift()) {
      const { flushes } = epochs[0];
      for (let flush = flushes.first; flush !== undefined; flush = flushes.first) {
        flushes.remove(flush);
        this.#line.push(flush);
      }
    }
  }

  /** Rejects at once. A call that the device has keeps its slot and its memory until the device is done. */
  #cancel(call: Call, error: QpairError): void {
    call.error = error;
    this.#settle(call);
    call.whenOver(() => {
      call.error = undefined;
    });
    if (call.line === undefined) return;
    call.line.remove(call);
    this.waiting--;
    call.releaseMemory();
    this.#finish(call);
    this.#refill();
    this.waiter.schedule();
  }

  /** Lets in as many as there is room for, and sees what they did with it before it lets in more. */
  #admit(): void {
    if (this.#admitting || this.#wantRoom.length === 0 || this.room <= 0) return;
    for (const resolve of this.#wantRoom.splice(0, this.room)) resolve();
    this.#admitting = true;
    this.#admitMore();
  }
}
