import type { Steps } from '../../nvme/steps.js';

/** Steps that any number of callers may move along, from the event loop or from a blocking call. */
export class SharedSteps<T> {
  readonly #steps: Steps<T>;
  #outcome: { value: T } | { error: unknown } | undefined;

  constructor(steps: Steps<T>) {
    this.#steps = steps;
  }

  /** Goes as far as it can without waiting. Returns true once the steps have ended, and never throws. */
  step(): boolean {
    if (this.#outcome !== undefined) return true;
    try {
      const next = this.#steps.next();
      if (next.done) this.#outcome = { value: next.value };
    } catch (error) {
      this.#outcome = { error };
    }
    return this.#outcome !== undefined;
  }

  *join(): Steps<T> {
    while (!this.step() || this.#outcome === undefined) yield;
    if ('error' in this.#outcome) throw this.#outcome.error;
    return this.#outcome.value;
  }
}
