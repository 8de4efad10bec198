import { QpairError } from '../../base/errors.js';
import { changesData, isFlush } from '../../base/operations.js';
import { MAX_DEPTH, Mark, SHARED_SLOTS } from '../../base/request.js';
import { nowNs } from '../../base/system.js';
import type { FreeSlots } from '../hub.js';
import type { Queue } from '../queue.js';
import type { RequestOptions } from '../types.js';
import { Call, FlushGroup, Line } from './call.js';
import { watch } from './cancel.js';
import { afterPromises, EventLoopWaiter, type WaitingDisk } from './event-loop.js';
import { type OrderedDisk, WriteOrder } from './order.js';
import { MAX_KEPT_SLOTS, WaitingLine } from './waiting-line.js';

/** How long a blocking call waits on one disk before it looks at the others that it depends on. */
const LOOK_NS = 100_000;

/** The calls that are over, which any disk of this thread may reuse. */
const spareCalls: Call[] = [];

// One executor serves every promise, so that a request makes no closure.
const starting = { call: new Call() };
function capture(resolve: (bytes: number) => void, reject: (error: Error) => void): void {
  starting.call.resolve = resolve;
  starting.call.reject = reject;
}

function recycle(call: Call): void {
  // An error's stack would keep the program's disk from being collected.
  call.error = undefined;
  if (spareCalls.length < MAX_DEPTH) spareCalls.push(call);
}

/**
 * Shares a queue's slots among promises, blocking calls and streams, and settles each call when it completes.
 *
 * A call is staged at once if it can be. Otherwise it waits in one of three places: in `#line` for a free slot, in
 * `#blocked` for conflicting requests that `WriteOrder` has found, or, if it is a flush, in a `FlushGroup` for the
 * writes and trims that were called before it. The scheduler also cancels calls on a signal or a timeout, and gives
 * back-pressure through `room` and `ready`.
 */
export class Scheduler implements OrderedDisk, WaitingDisk {
  /** Calls that have no slot yet. */
  waiting = 0;
  readonly direct: boolean;
  readonly writable: boolean;
  readonly order: WriteOrder;
  readonly queue: Queue;
  /** The waiter keeps these two. */
  isDue = false;
  busyIndex = -1;

  readonly #waiter: EventLoopWaiter;
  readonly #slots: FreeSlots;
  readonly #maxWaiting: number;
  /** How many more calls the queue may have. */
  #freeCount: number;
  /** The writes and trims that are not over. */
  readonly #changes: Call[] = [];
  readonly #line: WaitingLine;
  /** The calls that `order` keeps behind others, which may be another disk's. */
  readonly #blocked = new Line();
  /**
   * The groups of writes and trims that flushes separate, oldest first. A new write or trim joins the last group, and a
   * flush is released once every group before it has finished.
   */
  #flushGroups: FlushGroup[] | undefined;
  readonly #wantRoom: (() => void)[] = [];
  #streamCalls = 0;
  #resolvingReady = false;
  #onIdle: (() => void) | undefined;

  constructor(queue: Queue, maxWaiting: number, writable: boolean) {
    this.direct = queue.backend.device.direct;
    this.writable = writable;
    this.order = WriteOrder.join(queue.backend.device, this);
    this.queue = queue;
    this.#slots = queue.hub.slots;
    this.#maxWaiting = maxWaiting;
    this.#freeCount = queue.depth;
    this.#line = new WaitingLine(queue.depth, queue.precedence);
    this.#waiter = EventLoopWaiter.of(queue.hub);
    queue.onArrival = this;
  }

  /**
   * How many more calls fit in the free slots and under `maxWaiting`. The calls of write streams are not counted,
   * because a stream may make several after a single `ready()`, and nor are the slots that are kept for urgent calls.
   */
  get room(): number {
    return this.#line.unkept(this.#freeCount) + this.#maxWaiting - this.waiting + this.#streamCalls;
  }

  /** Whether a call is taken though there is no `room`. A few urgent ones are, so that a full line does not shut them out. */
  takesBeyondRoom(call: Call): boolean {
    const beyond = this.waiting - this.#streamCalls - this.#maxWaiting - this.#freeCount;
    return this.queue.precedence !== undefined && call.mark === Mark.urgent && beyond < MAX_KEPT_SLOTS;
  }

  get writtenBytes(): number {
    return this.queue.writtenBytes;
  }

  set writtenBytes(bytes: number) {
    this.queue.writtenBytes = bytes;
  }

  get idle(): boolean {
    return this.queue.undelivered === 0 && this.waiting === 0;
  }

  /** Whether any of its calls has a slot. The queue's own count cannot tell, because a batch may have the queue. */
  get hasCalls(): boolean {
    return this.#freeCount < this.queue.depth;
  }

  /** Has the event loop serve this disk at the end of the tick. */
  schedule(): void {
    this.#waiter.schedule(this);
  }

  /** A call to fill in, and then to pass to `start` or `block`. */
  take(): Call {
    return spareCalls.pop() ?? new Call();
  }

  start(call: Call, options: RequestOptions | undefined): Promise<number> {
    starting.call = call;
    const promise = new Promise(capture);
    if (options !== undefined && (options.signal !== undefined || options.timeoutMs !== undefined)) {
      this.#watch(call, options);
    }
    this.#enlist(call, this.order.busy ? this.order.admit(call, this) : undefined, false);
    this.schedule();
    return promise;
  }

  /** Starts a stream's call, which already has its `resolve` and `reject`, once the `earlier` ones are over. */
  submit(call: Call, earlier: ReadonlySet<Call>): void {
    this.#streamCalls++;
    call.onFinished(() => this.#streamCalls--);
    this.#enlist(call, earlier, false);
    this.schedule();
  }

  /** Rejects a call, unless the device already has it. */
  withdraw(call: Call, error: QpairError): void {
    if (call.line !== undefined) this.#cancel(call, error);
  }

  /**
   * Runs a call to completion, blocking the thread, and returns its byte count. The call goes ahead of those that wait
   * for a slot. Promises whose requests complete meanwhile are settled too.
   */
  block(call: Call): number {
    const { queue } = this;
    const alone = this.idle;
    call.finished = false;
    this.#enlist(call, this.order.busy ? this.order.admit(call, this) : undefined, true);
    while (!call.finished) {
      if (this.#blocked.first === undefined) {
        queue.plan(1);
        this.deliver(queue.enter());
      } else {
        this.order.look();
      }
    }
    if (!alone) this.schedule();
    const { error } = call;
    recycle(call);
    if (error !== undefined) throw error;
    return call.done;
  }

  look(): void {
    const { queue } = this;
    if (!this.hasCalls) return;
    queue.plan(1);
    queue.wait.untilNs = Math.min(queue.wait.untilNs, nowNs() + LOOK_NS);
    this.deliver(queue.enter());
    this.schedule();
  }

  changes(): Iterable<Call> {
    return this.#changes;
  }

  ready(): Promise<void> {
    return new Promise((resolve) => {
      this.#wantRoom.push(resolve);
      this.#resolveReady();
    });
  }

  /** Resolves when every call is over. There must be one. It is for one caller, who lets no new call in. */
  drain(): Promise<void> {
    return new Promise((resolve) => {
      this.#onIdle = resolve;
    });
  }

  /** Called once, with nothing in flight. */
  close(): void {
    this.#waiter.leave();
    this.queue.close();
    this.order.leave(this);
  }

  #watch(call: Call, options: RequestOptions): void {
    const describe = () => this.queue.pieces.describe(call);
    call.unwatch = watch(options, describe, (error) => this.#cancel(call, error));
  }

  #enlist(call: Call, earlier: ReadonlySet<Call> | undefined, first: boolean): void {
    if ((changesData(call.op) || isFlush(call.op)) && this.#joinFlushGroup(call)) return;
    if (earlier !== undefined && earlier.size > 0) {
      this.#follow(call, earlier);
      return;
    }
    if (this.#line.admits(call, this.#freeCount)) {
      this.#stage(call);
      return;
    }
    this.waiting++;
    if (first) this.#line.unshift(call);
    else this.#line.push(call);
  }

  #follow(call: Call, earlier: ReadonlySet<Call>): void {
    let left = earlier.size;
    const onFinished = () => {
      // A call that was cancelled has left the line, and is never reused.
      if (--left > 0 || call.line !== this.#blocked) return;
      this.#blocked.remove(call);
      this.#line.push(call);
      this.#refill();
      this.schedule();
    };
    for (const other of earlier) other.onFinished(onFinished);
    this.#blocked.push(call);
    this.waiting++;
  }

  /** Keeps a flush behind the writes and trims that were called before it. Returns true if the call must wait. */
  #joinFlushGroup(call: Call): boolean {
    this.#flushGroups ??= [new FlushGroup()];
    const groups = this.#flushGroups;
    const newest = groups[groups.length - 1];
    if (changesData(call.op)) {
      call.flushGroup = newest;
      call.changeIndex = this.#changes.push(call) - 1;
      newest.unfinished++;
      return false;
    }
    if (newest.unfinished > 0) groups.push(new FlushGroup());
    if (groups.length === 1) return false;
    groups[groups.length - 2].flushes.push(call);
    this.waiting++;
    return true;
  }

  #stage(call: Call): void {
    const slot = this.#slots.take();
    if (slot >= 0 && this.queue.stage(slot, call)) this.#freeCount--;
    else this.#finishUnstaged(call, slot);
  }

  #finishUnstaged(call: Call, slot: number): void {
    if (slot >= 0) {
      this.#slots.give(slot);
    } else {
      const reason = `the ${this.queue.pieces.describe(call)} found all ${SHARED_SLOTS} slots of this thread taken`;
      call.error = new QpairError('ERR_QPAIR_BUSY', reason, { cure: 'lower the depth of its disks' });
      call.releaseMemory();
    }
    this.#finish(call);
  }

  /** Finishes the calls that the queue has just delivered. */
  deliver(count: number): void {
    const { delivered, requests, slots } = this.queue.hub;
    for (let index = 0; index < count; index++) {
      const slot = delivered[index];
      const call = requests[slot] as Call;
      slots.give(slot);
      this.#freeCount++;
      this.#finish(call);
    }
    this.#refill();
  }

  #refill(): void {
    const line = this.#line;
    while (this.waiting > 0) {
      const call = line.take(this.#freeCount);
      if (call === undefined) break;
      this.waiting--;
      this.#stage(call);
    }
    if (this.#wantRoom.length > 0) this.#resolveReady();
    if (this.#onIdle !== undefined && this.idle) this.#onIdle();
  }

  #finish(call: Call): void {
    call.finished = true;
    if (call.flushGroup !== undefined) this.#leaveFlushGroup(call, call.flushGroup);
    const unsettled = call.resolve !== undefined;
    if (unsettled) this.#settle(call);
    if (call.finishCallbacks !== undefined) this.#runFinishCallbacks(call, call.finishCallbacks);
    if (unsettled) recycle(call);
  }

  #leaveFlushGroup(call: Call, group: FlushGroup): void {
    const last = this.#changes.pop() as Call;
    if (last !== call) {
      last.changeIndex = call.changeIndex;
      this.#changes[last.changeIndex] = last;
    }
    call.flushGroup = undefined;
    if (--group.unfinished === 0) this.#releaseFlushes();
  }

  #runFinishCallbacks(call: Call, callbacks: readonly (() => void)[]): void {
    call.finishCallbacks = undefined;
    for (const callback of callbacks) callback();
  }

  #settle(call: Call): void {
    call.unwatch?.();
    if (call.error === undefined) call.resolve?.(call.done);
    else call.reject?.(call.error);
    call.resolve = call.reject = call.unwatch = undefined;
  }

  #releaseFlushes(): void {
    const groups = this.#flushGroups ?? [];
    for (; groups.length > 1 && groups[0].unfinished === 0; groups.shift()) {
      const { flushes } = groups[0];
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
    call.onFinished(() => {
      call.error = undefined;
    });
    if (call.line === undefined) {
      if (!this.queue.retries.isActive) return;
      this.queue.retries.noteCancelled();
      this.schedule();
      return;
    }
    call.line.remove(call);
    this.waiting--;
    call.releaseMemory();
    this.#finish(call);
    this.#refill();
    this.schedule();
  }

  /**
   * Resolves as many `ready()` promises as there is room for. It resolves no more until their continuations have run,
   * because only then does `room` show the requests that they made.
   */
  #resolveReady(): void {
    if (this.#resolvingReady || this.#wantRoom.length === 0 || this.room <= 0) return;
    for (const resolve of this.#wantRoom.splice(0, this.room)) resolve();
    this.#resolvingReady = true;
    afterPromises(() => {
      this.#resolvingReady = false;
      this.#resolveReady();
    })();
  }
}
