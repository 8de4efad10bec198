// Scheduling in real time. A device does not follow a test's fake timers, so a request that waited on one would hang.
// Fakes replace the globals and the exports of `node:timers`, before or after this module loads. So each function is
// taken once, and if it is already a fake, Node's `scheduler` stands in for it.
import timers from 'node:timers';
import timersPromises from 'node:timers/promises';

/** The longest delay that a timer takes. Node runs a timer with a longer one at once. */
export const MAX_DELAY_MS = 2 ** 31 - 1;

/** The part of Node's `Timeout` that qpair uses. */
export interface RealTimer {
  /** Cancels the call. */
  close(): void;
  /** Starts the delay again, even if the call has been made. */
  refresh(): this;
  /** Lets the process exit before the call. */
  unref(): this;
}

interface NodeScheduler {
  wait(delayMs: number, options: { signal: AbortSignal; ref: boolean }): Promise<void>;
  yield(): Promise<void>;
}

const { scheduler } = timersPromises;
/** `node:test` puts its fake on the instance, and leaves the prototype alone. */
const schedulerMethods: NodeScheduler = Object.getPrototypeOf(scheduler);

/** Node gives its timer functions a getter for their promise form. A fake has a plain value there, or nothing. */
function isNodesOwn(start: object): boolean {
  return Object.getOwnPropertyDescriptor(start, Symbol.for('nodejs.util.promisify.custom'))?.get !== undefined;
}

/** A slower timer, for a process whose `setTimeout` was a fake when this module loaded. */
class SchedulerTimer implements RealTimer {
  readonly #callback: () => void;
  readonly #delayMs: number;
  #keepsAlive = true;
  #pending = new AbortController();

  constructor(callback: () => void, delayMs: number) {
    this.#callback = callback;
    this.#delayMs = delayMs;
    this.refresh();
  }

  close(): void {
    this.#pending.abort();
  }

  refresh(): this {
    this.close();
    this.#pending = new AbortController();
    const { signal } = this.#pending;
    schedulerMethods.wait.call(scheduler, this.#delayMs, { signal, ref: this.#keepsAlive }).then(
      () => signal.aborted || this.#callback(),
      () => {},
    );
    return this;
  }

  unref(): this {
    this.#keepsAlive = false;
    return this.refresh();
  }
}

/** As `setTimeout`. */
export const afterDelay: (callback: () => void, delayMs: number) => RealTimer = isNodesOwn(timers.setTimeout)
  ? timers.setTimeout
  : (callback, delayMs) => new SchedulerTimer(callback, delayMs);

/** As `setImmediate`. */
export const nextTurn: (callback: () => void) => void = isNodesOwn(timers.setImmediate)
  ? timers.setImmediate
  : (callback) => void schedulerMethods.yield.call(scheduler).then(callback);

/**
 * As `process.nextTick`. The fakes of Jest, vitest and Sinon carry their `clock`. If this one is such a fake, the call
 * comes a little later, in the next turn of the event loop.
 */
export const nextTick: (callback: () => void) => void = 'clock' in process.nextTick ? nextTurn : process.nextTick;

/** Resolves after a delay. */
export function delay(delayMs: number): Promise<void> {
  return new Promise((resolve) => afterDelay(resolve, delayMs));
}

const { uptime } = process;

/** As `performance.now`, from a monotonic clock that fake timers leave alone. It does not need the add-on. */
export function uptimeMs(): number {
  return uptime() * 1000;
}
