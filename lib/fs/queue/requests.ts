import { constants } from 'node:os';
import { READY } from '../../backends/backend.js';
import { FileQueue } from '../../backends/file/queue.js';
import type { Op } from '../../base/operations.js';
import { SHARED_SLOTS, Wait, WaitMode } from '../../base/request.js';
import { Warnings } from '../../base/warnings.js';
import { Hub, type HubMember } from '../../disk/hub.js';
import type { Region } from '../../disk/memory/pool.js';
import { EventLoopWaiter, type WaitingDisk, type WaitingQueue } from '../../disk/scheduling/event-loop.js';
import { watchForExit } from './exit.js';

/** `kNoFile` in native/queue/queue.h. */
export const NO_FILE = 2 ** 32 - 1;

/** The fallbacks that `qpair/fs` has taken on this thread. */
export const warnings = new Warnings();

/**
 * The requests that `qpair/fs` has on its thread's queue. To the queue's hub and waiter they are one more disk, whose
 * policy is to sleep until any request completes.
 */
class FsRequests implements HubMember, WaitingDisk, WaitingQueue {
  readonly backend: HubMember['backend'];
  readonly queue = this;
  readonly onArrival = this;
  readonly wait = new Wait();
  readonly arrived: number[] = [];
  readonly tally = { wakeups: 0 };
  readonly warnings = warnings;
  readonly isPassive = true;
  readonly hasStaged = false;
  posted = 0;
  isDue = false;
  busyIndex = -1;

  readonly #files = FileQueue.shared();
  readonly #hub: Hub;
  readonly #waiter: EventLoopWaiter;
  /** By slot. */
  readonly #resolvers: (((result: number) => void) | undefined)[] = [];

  constructor() {
    const files = this.#files;
    this.backend = { table: files.table, enter: (submitCount, wait) => files.enterFor(NO_FILE, submitCount, wait) };
    this.#hub = Hub.join(this, SHARED_SLOTS);
    this.#waiter = EventLoopWaiter.of(this.#hub);
    watchForExit();
  }

  get hasCalls(): boolean {
    return this.posted + this.arrived.length > 0;
  }

  get hasUnsent(): boolean {
    return this.#hub.unsent > 0;
  }

  get hasWork(): boolean {
    return this.#hub.unsent > 0 || this.arrived.length > 0;
  }

  send(file: number, op: Op, flags: number, position: number, length: number, region?: Region): Promise<number> {
    const hub = this.#hub;
    const { table } = hub;
    const slot = hub.slots.take();
    if (slot < 0) return Promise.resolve(-constants.errno.EAGAIN);
    table.files[slot] = file;
    table.ops[slot] = op;
    table.flags[slot] = flags;
    table.marks[slot] = 0;
    table.positions[slot] = position;
    table.lengths[slot] = length;
    table.arenas[slot] = region?.arenaId ?? 0;
    table.offsets[slot] = region?.offset ?? 0;
    table.submissions[hub.unsent++] = slot;
    hub.posted++;
    this.posted++;
    const result = new Promise<number>((resolve) => {
      this.#resolvers[slot] = resolve;
    });
    this.schedule();
    return result;
  }

  /**
   * Starts what has been sent, which otherwise waits for the end of the tick. Node starts a call at once, so a program
   * may go on to remove the file, to block or to exit. The results still come in a turn of the waiter.
   */
  submit(): void {
    this.wait.mode = WaitMode.look;
    this.#hub.submit(this);
  }

  schedule(): void {
    this.#waiter.schedule(this);
  }

  plan(): void {
    const { wait } = this;
    wait.mode = WaitMode.sleep;
    wait.count = 0;
    wait.untilNs = Infinity;
  }

  enter(): number {
    return this.#hub.enter(this);
  }

  collect(): number {
    return this.#hub.collect(this);
  }

  arm(): number {
    return this.arrived.length > 0 ? READY : this.#files.armFor(NO_FILE, this.wait);
  }

  deliver(count: number): void {
    const { table, slots } = this.#hub;
    for (let index = 0; index < count; index++) {
      const slot = table.completions[index];
      this.#resolvers[slot]?.(table.results[slot]);
      this.#resolvers[slot] = undefined;
      slots.give(slot);
    }
  }
}

let requests: FsRequests | undefined;

/** It makes the thread's queue at its first call, and throws if it cannot. */
export function fsRequests(): Pick<FsRequests, 'send' | 'submit'> {
  requests ??= new FsRequests();
  return requests;
}
