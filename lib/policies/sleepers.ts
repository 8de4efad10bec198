import { number } from '../base/input/check.js';
import type { DataOp } from '../base/operations.js';
import { type Clock, type Wait, WaitMode } from '../base/request.js';
import { BUCKETS, type Bucket, bucketIndex, Sleeper, State } from './bucket.js';
import type { PolicyContext } from './policy.js';

/** What `lhp`, `pas` and `dpas` share. */
export interface SleepSettings {
  /** The longest sleep. A drive that completes nothing for this long is no longer polled without pause. 10 ms. */
  ceilingNs?: number | undefined;
  /** A shorter sleep is spent polling. By default it is the cost of a wake-up, measured when the disk opens. */
  pollBelowNs?: number | undefined;
}

/** What `stats().policy` holds under these three policies. */
export type SleepStats = {
  /** Requests that slept, and those of them that were complete at the first look. */
  readonly ios: number;
  readonly overs: number;
  readonly overShare: number;
  readonly lateWaits: number;
  readonly pollBelowNs: number;
  /** Those that have been used. */
  readonly buckets: readonly { op: string; sizeBytes: number; sleepNs: number; ios: number; overs: number }[];
  /** Under `pas` and `dpas`. */
  readonly timerFailures?: number;
  /** Under `dpas`. */
  readonly mode?: string;
  readonly modes?: Readonly<Record<string, { ios: number; timeNs: number }>>;
};

export const SLEEP_CHECKS = { ceilingNs: number(1000, 10e9), pollBelowNs: number(0, 10e9) };
export const CEILING_NS = 10e6;

// V8 folds a module's own constants into its code, and loads an imported one at each use.
const { look: LOOK, poll: POLL, sleep: SLEEP } = WaitMode;
const { none: NONE, asleep: ASLEEP, woken: WOKEN, polled: POLLED } = State;

/** The longest single poll. A poll needs a deadline so that a thread that was preempted can tell, by ending late. */
const POLL_NS = 250_000;
/** Later than this, beyond the cost of waking, a wait was held up by other work. */
const LATE_NS = 250_000;
/** The pause between looks at a stalled drive, as a share of the ceiling. */
const NAP_SHARE = 0.1;

export interface Learner<B> {
  learn(sleeper: Sleeper<B>, over: boolean, clock: Clock): void;
}

/**
 * The sleep-then-poll wait, for any number of requests on one thread. Each request sleeps for its bucket's duration and
 * is then polled for. The thread sleeps while all of them do. A request is OVER if it is found complete before any look
 * has found its sleep at an end, and UNDER otherwise.
 */
export class Sleepers<B extends Bucket> {
  readonly buckets: readonly B[];
  // A field that starts as a number is kept unboxed.
  readonly ceilingNs: number = Infinity;
  readonly pollBelowNs: number = Infinity;
  /** How many waits have ended late, and by how much in all. */
  lateWaits = 0;
  lateNs = 0;

  readonly #slots: readonly Sleeper<B>[];
  /** The two ends of the list of sleepers. */
  readonly #start: Sleeper<B>;
  readonly #end: Sleeper<B>;
  /** How many requests are being polled for. */
  #awake = 0;
  /** When a request last came, woke or completed. */
  #progressNs = 0;
  /** When the next look is due, and how to wait for it. */
  #untilNs = Infinity;
  #mode: WaitMode = SLEEP;

  constructor(settings: SleepSettings, context: PolicyContext, makeBucket: () => B) {
    this.ceilingNs = settings.ceilingNs ?? CEILING_NS;
    this.pollBelowNs = settings.pollBelowNs ?? context.wakeCostNs();
    this.buckets = Array.from({ length: BUCKETS }, makeBucket);
    const makeSleeper = () => new Sleeper(this.buckets[0]);
    this.#slots = Array.from({ length: context.depth }, makeSleeper);
    this.#start = makeSleeper();
    this.#end = makeSleeper();
    this.#start.later = this.#end;
    this.#end.earlier = this.#start;
    this.#end.wakeNs = Infinity;
  }

  /** Adds a read or a write, which sleeps for its bucket's duration. */
  sleep(slot: number, op: DataOp, lengthBytes: number, clock: Clock): void {
    const sleeper = this.#slots[slot];
    const bucket = this.buckets[bucketIndex(op, lengthBytes)];
    sleeper.bucket = bucket;
    sleeper.version = bucket.version;
    sleeper.submittedNs = clock.nowNs;
    sleeper.wakeNs = clock.nowNs + bucket.sleepNs;
    // Requests of one bucket wake nearly in order, so its place is close to the last one's.
    sleeper.link(bucket.latest.state === ASLEEP ? bucket.latest : this.#end.earlier);
    sleeper.state = ASLEEP;
    bucket.latest = sleeper;
    this.#progressNs = clock.nowNs;
    this.#schedule(clock);
  }

  /** Adds a request that is polled for from the start. */
  poll(slot: number, clock: Clock): void {
    this.#slots[slot].state = POLLED;
    this.#awake++;
    this.#progressNs = clock.nowNs;
    this.#schedule(clock);
  }

  plan(wait: Wait): void {
    const leftNs = this.#untilNs - wait.nowNs;
    wait.untilNs = this.#untilNs;
    wait.mode = leftNs <= 0 ? LOOK : leftNs < this.pollBelowNs ? POLL : this.#mode;
  }

  /** Whether the current look came so long after its deadline that other work must have held the thread up. */
  isLate(clock: Clock): boolean {
    return clock.nowNs - this.#untilNs > this.pollBelowNs + LATE_NS;
  }

  /** Takes in one look at the queue, and tells `learner` the result of each request that slept. */
  looked(slots: Int32Array, count: number, clock: Clock, learner: Learner<B>): void {
    if (this.isLate(clock)) {
      this.lateWaits++;
      this.lateNs += clock.nowNs - this.#untilNs;
    }
    for (let index = 0; index < count; index++) this.#complete(this.#slots[slots[index]], clock, learner);
    for (let next = this.#start.later; next.wakeNs <= clock.nowNs; next = next.later) {
      next.unlink();
      next.state = WOKEN;
      this.#awake++;
      this.#progressNs = clock.nowNs;
    }
    this.#schedule(clock);
  }

  stats(): SleepStats {
    const buckets = this.buckets.map((bucket, index) => bucket.stats(index)).filter((bucket) => bucket.ios > 0);
    const ios = buckets.reduce((sum, bucket) => sum + bucket.ios, 0);
    const overs = buckets.reduce((sum, bucket) => sum + bucket.overs, 0);
    const overShare = ios === 0 ? 0 : overs / ios;
    return { ios, overs, overShare, lateWaits: this.lateWaits, pollBelowNs: Math.round(this.pollBelowNs), buckets };
  }

  #complete(sleeper: Sleeper<B>, clock: Clock, learner: Learner<B>): void {
    const { state } = sleeper;
    if (state === NONE) return;
    sleeper.state = NONE;
    this.#progressNs = clock.nowNs;
    if (state === ASLEEP) sleeper.unlink();
    else this.#awake--;
    if (state === POLLED) return;
    sleeper.bucket.ios++;
    if (state === ASLEEP) sleeper.bucket.overs++;
    learner.learn(sleeper, state === ASLEEP, clock);
  }

  #schedule(clock: Clock): void {
    this.#untilNs = this.#start.later.wakeNs;
    this.#mode = SLEEP;
    if (this.#awake === 0) return;
    const stalled = clock.nowNs - this.#progressNs >= this.ceilingNs;
    const untilNs = clock.nowNs + (stalled ? 2 * this.pollBelowNs + this.ceilingNs * NAP_SHARE : POLL_NS);
    if (untilNs < this.#untilNs) this.#untilNs = untilNs;
    if (!stalled) this.#mode = POLL;
  }
}
