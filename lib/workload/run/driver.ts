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
  /** How many completions `hold` has taken that have not been delivered. */
  held = 0;
  readonly #heldSlots: Int32Array;
  readonly #heldResults: Int32Array;
  #firstHeld = 0;
  readonly #reapBatch: number;

  constructor(issuers: readonly Issuer[]) {
    this.#issuers = issuers;
    this.#owners = issuers.flatMap((issuer) => new Array<Issuer>(issuer.depth).fill(issuer));
    this.slots = new Int32Array(this.#owners.length);
    this.results = new Int32Array(this.#owners.length);
    this.#heldSlots = new Int32Array(this.#owners.length);
    this.#heldResults = new Int32Array(this.#owners.length);
    this.#reapBatch = Math.min(...issuers.map(({ job }) => job.reapBatch));
  }

  /** Keeps a completion for `deliverHeld`. Those that were held before must all have been delivered, or none of them. */
  hold(slot: number, result: number): void {
    if (this.held === 0) this.#firstHeld = 0;
    this.#heldSlots[this.held] = slot;
    this.#heldResults[this.held++] = result;
  }

  /** Hands over the oldest of those, as many as the jobs take at once. */
  deliverHeld(): void {
    const count = Math.min(this.held, this.#reapBatch);
    for (let index = 0; index < count; index++) {
      this.slots[index] = this.#heldSlots[this.#firstHeld];
      this.results[index] = this.#heldResults[this.#firstHeld++];
    }
    this.held -= count;
    this.deliver(count);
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
