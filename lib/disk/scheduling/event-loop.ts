import { setImmediate } from 'node:timers';
import { READY } from '../../backends/backend.js';
import { DESCRIPTORS_CURE, messageOf } from '../../base/errors.js';
import { WaitMode } from '../../base/request.js';
import { nowNs, system, type Waker } from '../../base/system.js';
import type { Queue } from '../queue.js';

/** How long completions may lead straight to new requests before timers and sockets get a turn. */
const TURN_NS = 250_000;
/** The longest spin between two turns of the event loop. */
const POLL_NS = 50_000;
/** How often to look when the process has no descriptor left to sleep on. */
const RETRY_MS = 1;

const resolved = Promise.resolve();
const { nextTick } = process;

/** When the event loop last called a disk of this thread. It is in an object so that it is not boxed anew each time. */
const turn = { startNs: 0.5 };

/** Calls back once this tick's promise jobs have all run, and before the event loop goes on. */
export function afterPromises(callback: () => void): () => void {
  const hop = () => nextTick(callback);
  return () => void resolved.then(hop);
}

/**
 * Drives a queue from the event loop, and waits as the policy says without blocking the thread for long. To sleep, it
 * returns to the event loop until the backend's descriptor is readable or the deadline passes. To poll, it spins for at
 * most `POLL_NS` at a time, and lets the event loop run in between.
 */
export class EventLoopWaiter {
  readonly #queue: Queue;
  readonly #deliver: (count: number) => void;
  readonly #idle: () => boolean;
  #waker: Waker | undefined;
  #armed = false;
  /** Whether a call of `#run` is on its way. */
  #scheduled = false;

  readonly #runThisTick = afterPromises(() => this.#run());
  readonly #onTurn = () => {
    turn.startNs = nowNs();
    this.#run();
  };
  readonly #onWake = () => {
    if (this.#scheduled) return;
    this.#queue.tally.wakeups++;
    this.#onTurn();
  };

  /**
   * `idle` returns true if the scheduler has no request in the queue. The queue's own count cannot tell, because a
   * batch may have taken the queue over since the turn was scheduled.
   */
  constructor(queue: Queue, deliver: (count: number) => void, idle: () => boolean) {
    this.#idle = idle;
    this.#queue = queue;
    this.#deliver = deliver;
  }

  /** Schedules a turn for the end of this tick, so that all requests staged in the tick are submitted together. */
  schedule(): void {
    if (this.#scheduled) return;
    this.#scheduled = true;
    this.#runThisTick();
  }

  close(): void {
    this.#waker?.close();
    this.#armed = false;
  }

  #run(): void {
    const queue = this.#queue;
    const { wait } = queue;
    if (this.#idle()) {
      this.#scheduled = false;
      this.#disarm();
      return;
    }
    this.#scheduled = true;
    if (queue.staged === 0) wait.nowNs = nowNs();
    queue.plan(1);
    if (wait.mode === WaitMode.poll) wait.untilNs = Math.min(wait.untilNs, wait.nowNs + POLL_NS);
    else wait.mode = WaitMode.look;
    const count = queue.enter();
    if (count > 0) this.#deliver(count);
    if (count > 0 || queue.staged > 0) this.#runAgain();
    else this.#rest();
  }

  #rest(): void {
    const { wait, backend } = this.#queue;
    this.#queue.plan(1);
    if (wait.mode !== WaitMode.sleep) {
      this.#runNextTurn();
      return;
    }
    const fd = backend.arm(wait);
    if (fd === READY || wait.untilNs <= wait.nowNs) {
      this.#runAgain();
      return;
    }
    try {
      this.#waker ??= new (system().Waker)(this.#onWake);
      this.#waker.arm(fd, wait.untilNs);
      this.#armed = true;
      this.#scheduled = false;
    } catch (error) {
      backend.device.warnings.add({
        cause: `the event loop looks for completions every ${RETRY_MS} ms, as it cannot wait for them (${messageOf(error)})`,
        cure: DESCRIPTORS_CURE,
      });
      this.#disarm();
      setTimeout(this.#onTurn, RETRY_MS);
    }
  }

  #runAgain(): void {
    if (this.#queue.wait.nowNs - turn.startNs < TURN_NS) this.#runThisTick();
    else this.#runNextTurn();
  }

  #runNextTurn(): void {
    this.#disarm();
    setImmediate(this.#onTurn);
  }

  #disarm(): void {
    if (this.#armed) this.#waker?.disarm();
    this.#armed = false;
  }
}
