import type { Issuer } from './issuer.js';
import type { Port } from './sender.js';

/** The longest that an idle thread sleeps before it looks for a stop. */
export const MAX_SLEEP_NS = 100e6;

/** Runs the issuers of one thread through one of the library's interfaces. */
export interface Driver {
  /** One for each disk. */
  readonly ports: readonly Port[];
  /** How many times the driver woke from a timed sleep of its own. No disk's statistics count these wake-ups. */
  readonly idleWakeups: number;
  run(issuers: readonly Issuer[]): Promise<void>;
}

/** The requests that have completed together, on the way back to their issuers. */
export class Completions {
  readonly #issuers: readonly Issuer[];
  /** The issuer of each slot. */
  readonly #owners: readonly Issuer[];
  readonly slots: Int32Array;
  readonly results: Int32Array;

  constructor(issuers: readonly Issuer[]) {
    this.#issuers = issuers;
    this.#owners = issuers.flatMap((issuer) => new Array<Issuer>(issuer.depth).fill(issuer));
    this.slots = new Int32Array(this.#owners.length);
    this.results = new Int32Array(this.#owners.length);
  }

  reject(slot: number, error: unknown): void {
    const issuer = this.#owners[slot];
    issuer.reject(slot - issuer.firstSlot, error);
  }

  /** Hands over the first `count` of `slots`. */
  deliver(count: number): void {
    const { slots, results } = this;
    if (this.#issuers.length === 1) {
      this.#issuers[0].completeAll(slots, results, count);
      return;
    }
    for (let index = 0; index < count; index++) {
      const issuer = this.#owners[slots[index]];
      issuer.complete(slots[index] - issuer.firstSlot, results[index]);
    }
  }
}
