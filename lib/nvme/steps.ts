import { delay } from '../base/timers.js';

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

/** Steps that need no waiting. */
// biome-ignore lint/correctness/useYield: it has nothing to wait for.
export function* immediately<T>(value: T): Steps<T> {
  return value;
}
