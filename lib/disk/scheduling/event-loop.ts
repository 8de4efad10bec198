import { AsyncResource } from 'node:async_hooks';
import { READY } from '../../backends/backend.js';
import { DESCRIPTORS_CURE, messageOf } from '../../base/errors.js';
import { WaitMode } from '../../base/request.js';
import { nowNs, system, type Waker } from '../../base/system.js';
import { afterDelay, nextTick, nextTurn } from '../../base/timers.js';
import type { Hub } from '../hub.js';
import type { Queue } from '../queue.js';

/** How long completions may lead straight to new requests before timers and sockets get a turn. */
const TURN_NS = 250_000;
/** The longest spin between two turns of the event loop. */
const POLL_NS = 50_000;
/** How often to look when the process has no descriptor left to sleep on. */
const RETRY_MS = 1;

const resolved = Promise.resolve();
/** A waker outlives the request that needed it, and must not keep that request's `AsyncLocalStorage` store. */
const makeWaker = AsyncResource.bind((onWake: () => void) => new (system().Waker)(onWake));

/** When the event loop last called a disk of this thread. It is in an object so that it is not boxed anew each time. */
const turn = { startNs: 0.5 };

/** Calls back once this tick's promise jobs have all run, and before the event loop goes on. */
export function afterPromises(callback: () => void): () => void {
  const hop = () => nextTick(callback);
  return () => void resolved.then(hop);
}

/** What a waiter needs of a disk's queue. */
export interface WaitingQueue
  extends Pick<
    Queue,
    'wait' | 'isPassive' | 'hasStaged' | 'hasUnsent' | 'hasWork' | 'warnings' | 'plan' | 'enter' | 'collect' | 'arm'
  > {
  readonly tally: { wakeups: number };
}

/** What a waiter needs of a disk's scheduler. The requests of `qpair/fs` count as one disk. */
export interface WaitingDisk {
  readonly queue: WaitingQueue;
  /** Whether it has a request in its queue. */
  readonly hasCalls: boolean;
  /** Whether it takes part in the next turn. */
  isDue: boolean;
  /** Its index among the disks that have requests, or -1. */
  busyIndex: number;
  deliver(count: number): void;
}

const waiters = new WeakMap<Hub, EventLoopWaiter>();

/**
 * Drives the disks of one hub from the event loop, with one call of the backend for all of them, and waits as their
 * policies say without blocking the thread for long. To sleep, it returns to the event loop until the backend's
 * descriptor is readable or the first deadline passes. To poll, it spins for at most `POLL_NS` at a time, and lets the
 * event loop run in between.
 *
 * A disk with a passive policy takes part in a turn only if it has something to submit or to deliver, so a turn costs
 * no more for a thousand disks that only wait.
 */
export class EventLoopWaiter {
  readonly #hub: Hub;
  readonly #busy: WaitingDisk[] = [];
  readonly #due: WaitingDisk[] = [];
  #waker: Waker | undefined;
  #armed = false;
  /** Whether a call of `#run` is on its way. */
  #scheduled = false;
  /** Whether this turn follows a sleep. */
  #woken = false;

  readonly #runThisTick = afterPromises(() => this.#run());
  readonly #onTurn = () => {
    turn.startNs = nowNs();
    this.#run();
  };
  readonly #onWake = () => {
    if (this.#scheduled) return;
    this.#woken = true;
    this.#onTurn();
  };

  static of(hub: Hub): EventLoopWaiter {
    let waiter = waiters.get(hub);
    if (waiter === undefined) {
      waiter = new EventLoopWaiter(hub);
      waiters.set(hub, waiter);
    }
    return waiter;
  }

  private constructor(hub: Hub) {
    this.#hub = hub;
    hub.onDisturbed = () => this.#busy.length > 0 && this.#scheduleTurn();
  }

  /**
   * Gives a disk a turn at the end of this tick, so that all the requests of the tick are submitted together.
   */
  schedule(disk: WaitingDisk): void {
    if (!(disk.isDue && this.#scheduled)) this.#enlist(disk);
  }

  /** The disk is closing, and has no request. The waker of a shared table stays for the next disk. */
  leave(): void {
    if (this.#hub.table.isShared) return;
    this.#waker?.close();
    this.#armed = false;
  }

  #enlist(disk: WaitingDisk): void {
    if (!disk.isDue) this.#due.push(disk);
    disk.isDue = true;
    if (disk.busyIndex < 0) disk.busyIndex = this.#busy.push(disk) - 1;
    this.#scheduleTurn();
  }

  #scheduleTurn(): void {
    if (this.#scheduled) return;
    this.#scheduled = true;
    this.#runThisTick();
  }

  #run(): void {
    const due = this.#due;
    const lead = this.#prune();
    const woken = this.#woken;
    this.#woken = false;
    this.#scheduled = lead !== undefined;
    if (lead === undefined) {
      this.#disarm();
      return;
    }
    const { queue } = lead;
    const { wait } = queue;
    this.#plan(queue, true);
    if (wait.mode === WaitMode.poll) wait.untilNs = Math.min(wait.untilNs, wait.nowNs + POLL_NS);
    else wait.mode = WaitMode.look;
    const count = queue.enter();
    if (woken && (count > 0 || lead.isDue || due.length === 0)) queue.tally.wakeups++;
    if (count > 0) {
      this.schedule(lead);
      lead.deliver(count);
    }
    const others = due.length > (lead.isDue ? 1 : 0) && this.#serveOthers(lead, woken);
    if (count > 0 || others || queue.hasUnsent) this.#runAgain(queue);
    else this.#rest(queue);
  }

  /** Drops the disks that need no turn, and returns the one whose backend to call, if any has a request. */
  #prune(): WaitingDisk | undefined {
    const due = this.#due;
    const busy = this.#busy;
    let kept = 0;
    for (let index = 0; index < due.length; index++) {
      const disk = due[index];
      if (!disk.hasCalls) {
        const last = busy.pop() as WaitingDisk;
        last.busyIndex = disk.busyIndex;
        if (last !== disk) busy[last.busyIndex] = last;
        disk.busyIndex = -1;
        disk.isDue = false;
      } else if (disk.queue.isPassive && !disk.queue.hasWork) {
        disk.isDue = false;
      } else {
        due[kept++] = disk;
      }
    }
    while (due.length > kept) due.pop();
    if (kept > 0) return due[0];
    return busy.length > 0 ? busy[0] : undefined;
  }

  /** Has each due disk post its requests and plan, and leaves a wait that suits them all in the `wait` of `lead`. */
  #plan(lead: WaitingQueue, readsClock: boolean): void {
    if (readsClock && !lead.isPassive && !lead.hasStaged) lead.wait.nowNs = nowNs();
    lead.plan(1);
    if (this.#busy.length > 1) this.#planOthers(lead, readsClock);
  }

  #planOthers(lead: WaitingQueue, readsClock: boolean): void {
    const { wait } = lead;
    for (const { queue, hasCalls } of this.#due) {
      if (queue === lead || !hasCalls) continue;
      const other = queue.wait;
      if (readsClock && !queue.isPassive) wait.nowNs = other.nowNs = nowNs();
      queue.plan(1);
      if (other.mode !== WaitMode.sleep && wait.mode !== WaitMode.look) wait.mode = other.mode;
      if (other.count > 0 && (wait.count === 0 || other.count < wait.count)) wait.count = other.count;
      if (other.untilNs < wait.untilNs) wait.untilNs = other.untilNs;
    }
  }

  /** Returns whether any of them needs another turn at once. */
  #serveOthers(lead: WaitingDisk, woken: boolean): boolean {
    const due = this.#due;
    let again = false;
    for (let index = 0; index < due.length; index++) {
      const disk = due[index];
      if (disk === lead) continue;
      // A disk with no request of its scheduler's is closed or has a batch, and only waits to be dropped.
      if (!disk.hasCalls) {
        again = true;
        continue;
      }
      const { queue } = disk;
      if (woken) queue.tally.wakeups++;
      queue.wait.nowNs = lead.queue.wait.nowNs;
      const count = queue.collect();
      if (count > 0) disk.deliver(count);
      again ||= count > 0 || queue.hasUnsent;
    }
    return again;
  }

  #rest(queue: WaitingQueue): void {
    const { wait } = queue;
    this.#plan(queue, false);
    if (wait.mode !== WaitMode.sleep) {
      this.#runNextTurn();
      return;
    }
    const fd = queue.arm();
    if (fd === READY || wait.untilNs <= wait.nowNs) {
      this.#runAgain(queue);
      return;
    }
    try {
      this.#waker ??= makeWaker(this.#onWake);
      this.#waker.arm(fd, wait.untilNs);
      this.#armed = true;
      this.#scheduled = false;
    } catch (error) {
      const cause = `the event loop looks for completions every ${RETRY_MS} ms, as it cannot wait for them (${messageOf(error)})`;
      for (const disk of this.#busy) disk.queue.warnings.add({ cause, cure: DESCRIPTORS_CURE });
      this.#disarm();
      afterDelay(this.#onTurn, RETRY_MS);
    }
  }

  #runAgain({ wait }: WaitingQueue): void {
    if (wait.nowNs - turn.startNs < TURN_NS) this.#runThisTick();
    else this.#runNextTurn();
  }

  #runNextTurn(): void {
    this.#disarm();
    nextTurn(this.#onTurn);
  }

  #disarm(): void {
    if (this.#armed) this.#waker?.disarm();
    this.#armed = false;
  }
}
