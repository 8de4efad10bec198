import type { Clock } from '../../base/request.js';

/** The estimate of the latency moves this far toward a sample below it, and toward one above it. */
const FALL = 1 / 2;
const RISE = 1 / 4;
/** A drive that is silent past its time is looked at again after this share of the silence so far. */
const BACKOFF = 1 / 2;

/**
 * Says by when a sleeping thread must look for quiet completions. That is `delayNs` after the last look, as long as the
 * drive can be expected to have completed something by then. On a slower drive such looks would find nothing, so the
 * time counts from when the oldest request is due, and a drive that stalls is looked at ever more seldom.
 */
export class DelayLimit {
  /** The drive's recent latency; Infinity until a loud request has completed. */
  latencyNs = Infinity;
  /** How long a completion may wait. */
  delayNs = 0.5;

  readonly #submittedNs: Float64Array;
  /** The last moment at which no completion was waiting, and the last at which one was found or a burst began. */
  #clearNs = 0.5;
  #progressNs = 0.5;

  constructor(delayNs: number, depth: number) {
    this.delayNs = delayNs;
    this.#submittedNs = new Float64Array(depth);
  }

  submitted(slot: number, clock: Clock): void {
    this.#submittedNs[slot] = clock.nowNs;
  }

  /** A loud request has only just completed. Of a quiet one it is known only that it did so since the last look. */
  completed(slot: number, isLoud: boolean, clock: Clock): void {
    const mostNs = clock.nowNs - this.#submittedNs[slot];
    const leastNs = isLoud ? mostNs : this.#clearNs - this.#submittedNs[slot];
    const { latencyNs } = this;
    if (latencyNs === Infinity) this.latencyNs = isLoud ? mostNs : Infinity;
    else if (mostNs < latencyNs) this.latencyNs += (mostNs - latencyNs) * FALL;
    else if (leastNs > latencyNs) this.latencyNs += (leastNs - latencyNs) * RISE;
  }

  /** A burst begins, with no completion waiting. */
  restart(clock: Clock): void {
    this.#clearNs = this.#progressNs = clock.nowNs;
  }

  /** A look has left no completion waiting. */
  clear(clock: Clock): void {
    this.#clearNs = clock.nowNs;
  }

  /** When the completions that are already held must be delivered. */
  get heldUntilNs(): number {
    return this.#clearNs + this.delayNs;
  }

  /** When to look next while none is held. `oldest` is the slot of the oldest request in flight. */
  lookAtNs(oldest: number): number {
    const { latencyNs, delayNs } = this;
    const nextNs = this.#clearNs + Math.max(delayNs, (this.#clearNs - this.#progressNs) * BACKOFF);
    if (latencyNs <= delayNs || latencyNs === Infinity) return nextNs;
    return Math.max(nextNs, this.#submittedNs[oldest] + latencyNs + delayNs);
  }
}
