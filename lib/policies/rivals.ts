/** An interval of waiting: how long it lasted, how many of its waits ended late, and by how much in all. */
export interface Lateness {
  elapsedNs: number;
  lateWaits: number;
  lateNs: number;
}

// One stall, as for a garbage collection, is no contention, and nor are a few short ones.
const CONTENDED_WAITS = 3;
const CONTENDED_NS = 8e6;
const CONTENDED_SHARE = 0.25;
/**
 * Contention that returns soon after it was forgotten is remembered this many times longer. The period starts at
 * `longestIos / GROWTH ** 2`, so it reaches its maximum after two such steps.
 */
const GROWTH = 5;

export function isContended({ elapsedNs, lateWaits, lateNs }: Lateness): boolean {
  return lateWaits >= CONTENDED_WAITS && lateNs >= CONTENDED_NS && lateNs >= CONTENDED_SHARE * elapsedNs;
}

/**
 * Estimates how many other threads compete for this thread's CPU, from how late its waits end. A thread that loses
 * three quarters of its time to late waits has three competitors.
 *
 * Contention shows only while this thread competes for the CPU, and not while it waits for interrupts, so an estimate
 * is kept for `memoryIos` I/Os. That period is short at first, because most contention passes quickly, such as that
 * from V8's compiler threads when a program starts.
 */
export class Rivals {
  count = 0;
  /** For how many I/Os the last finding is remembered. */
  memoryIos = 0;
  readonly #longestIos: number;
  readonly #calmIos: number;
  #sinceFoundIos = Infinity;

  /** After `calmIos` I/Os with no rivals, the next ones are new. */
  constructor(longestIos: number, calmIos: number) {
    this.#longestIos = longestIos;
    this.#calmIos = calmIos;
  }

  /** Takes in an interval of `ios` I/Os. */
  review(interval: Lateness, ios: number): void {
    this.#sinceFoundIos += ios;
    if (!isContended(interval)) {
      if (this.#sinceFoundIos >= this.memoryIos) this.count = 0;
      return;
    }
    if (this.count === 0) {
      const again = this.#sinceFoundIos < this.memoryIos + this.#calmIos;
      this.memoryIos = Math.ceil(
        Math.min(this.#longestIos, again ? GROWTH * this.memoryIos : this.#longestIos / GROWTH ** 2),
      );
    }
    this.count = interval.lateNs / Math.max(1, interval.elapsedNs - interval.lateNs);
    this.#sinceFoundIos = 0;
  }
}
