import { delay, uptimeMs } from '../base/timers.js';

/**
 * A sequence of controller operations, written as a generator that yields whenever it has to wait. The same code then
 * serves `open()`, which must not block, and a recovery inside a blocking call, which has no event loop and calls
 * `next()` itself. The generator yields the promise that it waits for, or undefined to be polled again soon.
 */
export type Steps<T> = Generator<Promise<unknown> | undefined, T, void>;

/** Runs steps to their end from the event loop. */
export async function finish<T>(steps: Steps<T>): Promise<T> {
  for (let step = steps.next(); ; step = steps.next()) {
    if (step.done) return step.value;
    await (step.value ?? delay(1));
  }
}

/** A promise as steps, for a transport that only ever runs from the event loop. */
export function* awaiting<T>(promise: Promise<T>): Steps<T> {
  let outcome: PromiseSettledResult<T> | undefined;
  const settled = Promise.allSettled([promise]).then(([result]) => {
    outcome = result;
  });
  while (outcome === undefined) yield settled;
  if (outcome.status === 'rejected') throw outcome.reason;
  return outcome.value;
}

/** Steps that only let time pass. */
export function* pause(durationMs: number): Steps<void> {
  for (const endMs = uptimeMs() + durationMs; uptimeMs() < endMs; ) yield;
}

/** Steps that need no waiting. */
// biome-ignore lint/correctness/useYield: it has nothing to wait for.
export function* immediately<T>(value: T): Steps<T> {
  return value;
}

/** Several sequences of steps that advance side by side. None may need the event loop to get on. */
export class Race<T> {
  readonly #running = new Map<Steps<T>, number>();
  #added = 0;

  /** How many have not ended. */
  get size(): number {
    return this.#running.size;
  }

  add(steps: Steps<T>): void {
    this.#running.set(steps, this.#added++);
  }

  /** Takes one step of each. Returns the outcomes of those that ended, each with its place in the order of adding. */
  advance(): [index: number, outcome: PromiseSettledResult<T>][] {
    const ended: [number, PromiseSettledResult<T>][] = [];
    for (const [steps, index] of this.#running) {
      try {
        const step = steps.next();
        if (!step.done) continue;
        ended.push([index, { status: 'fulfilled', value: step.value }]);
      } catch (reason) {
        ended.push([index, { status: 'rejected', reason }]);
      }
      this.#running.delete(steps);
    }
    return ended;
  }

  /** Ends those that still run. */
  abandon(): void {
    for (const steps of this.#running.keys()) abandon(steps);
    this.#running.clear();
  }
}

/** Ends steps early. Their `finally` blocks run, and free what they hold. */
export function abandon(steps: Steps<unknown> | undefined): void {
  steps?.return(undefined);
}

/** Runs steps side by side, `width` at a time, and returns their outcomes in order. */
export function* settleAll<T>(all: readonly Steps<T>[], width = 16): Steps<PromiseSettledResult<T>[]> {
  const race = new Race<T>();
  const outcomes: PromiseSettledResult<T>[] = [];
  try {
    for (let started = 0; ; yield) {
      while (started < all.length && race.size < width) race.add(all[started++]);
      for (const [index, outcome] of race.advance()) outcomes[index] = outcome;
      if (race.size === 0 && started === all.length) return outcomes;
    }
  } finally {
    race.abandon();
  }
}
