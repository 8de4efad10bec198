import type { Op } from '../base/operations.js';
import type { Clock, Mark, PollingWish, Wait } from '../base/request.js';

/** What a policy counts, as plain data that survives JSON. */
export interface PolicyStats {
  readonly [name: string]: number | string | boolean | PolicyStats | readonly PolicyStats[];
}

/** What a policy may know of the requests that leave together. */
export interface Submission {
  /** How many of them come after this one. */
  readonly following: number;
  /** Whether more are withheld, and will be sent as these complete. */
  readonly isLimited: boolean;
  /** Under `Annotating` `'singly'`, whether this one's mark is its own, and not the default. */
  readonly isAnnotated: boolean;
}

/** For a driver that submits its requests one by one. */
export const ALONE: Submission = { following: 0, isLimited: false, isAnnotated: false };

/**
 * A way to wait for completions: a state machine with no I/O and no clock of its own, which allocates nothing.
 *
 * Its driver repeats one turn: `submitted` for each new request, `plan`, the wait itself, then `looked`. A driver may
 * cut any wait short or skip it, as the event loop does when it submits, so a policy trusts only `nowNs`.
 * A request that the disk splits or resumes is one request here.
 */
export interface Policy {
  /** True if it makes no request quiet, holds none back and keeps no state. Its driver may then skip `submitted`. */
  readonly isPassive?: boolean;

  /** Returns true to make the request quiet: its completion will not wake the thread. */
  submitted(slot: number, op: Op, lengthBytes: number, mark: Mark, clock: Clock, submission?: Submission): boolean;

  /**
   * Says how to wait, as of `wait.nowNs`. It changes no state, and is called only while a request is undelivered.
   * `wait` arrives as a sleep until one loud request completes. `wanted` is how many more completions the caller needs.
   * A sleep with quiet requests in flight, or with completions held back, must set `untilNs`.
   */
  plan(wait: Wait, wanted: number): void;

  /**
   * Reports one look at the queue, which found the first `count` of `slots` complete, and often none.
   * Returns how many to deliver now. To hold some back or to deliver earlier ones, it rewrites `slots`.
   */
  looked(slots: Int32Array, count: number, clock: Clock): number;

  stats(): PolicyStats;
}

/** What a policy may know of its surroundings. The disk measures it, and the simulator states it. */
export interface PolicyContext {
  readonly depth: number;
  /** True if a quiet request raises no hardware interrupt. */
  readonly savesInterrupts?: boolean;
  /** How late the shortest sleep ends on this thread. It is measured at the first call, so ask only if you need it. */
  wakeCostNs(): number;
}

/**
 * What a policy that honours annotations takes a request without one for. Under `'batches'` the last of each batch is a
 * barrier and the rest are unmarked. Under `'singly'` each is a barrier.
 */
export type Annotating = 'batches' | 'singly';

/** A policy with its settings checked, before there is a device to run it on. */
export interface PolicyChoice {
  readonly name: string;
  /** How its quiet requests should be found. */
  readonly polling: PollingWish;
  /** True if it makes every request quiet and never sleeps, so that the device needs no interrupt. */
  readonly isAlwaysQuiet?: boolean | undefined;
  /** Set if it honours annotations. The disk then gives urgent requests precedence. */
  readonly annotating?: Annotating | undefined;
  create(context: PolicyContext): Policy;
}

/** Checks a policy's settings, which hold everything but `name`. */
export type PolicyFactory = (settings: object) => PolicyChoice;
