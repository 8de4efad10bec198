import type { Clock } from '../../base/request.js';

const WEIGHT = 1 / 128;

/**
 * Detects an interrupt storm. It keeps a moving average of the time between the wake-ups that carry urgent requests or
 * relaxed barriers. While that average is under the limit, the moderators treat such requests as unmarked.
 */
export class StormGuard {
  readonly #limitNs: number;
  #averageNs: number;
  #lastNs = -Infinity;

  /** A limit of 0 turns the guard off. */
  constructor(limitNs: number) {
    this.#limitNs = limitNs;
    this.#averageNs = 2 * limitNs;
  }

  /** Whether one more such wake-up, now, would leave the average under the limit. A pause thus ends a storm at once. */
  isStorming(clock: Clock): boolean {
    return this.#averageNs + (clock.nowNs - this.#lastNs - this.#averageNs) * WEIGHT < this.#limitNs;
  }

  woke(clock: Clock): void {
    if (this.#lastNs !== -Infinity) this.#averageNs += (clock.nowNs - this.#lastNs - this.#averageNs) * WEIGHT;
    this.#lastNs = clock.nowNs;
  }
}
