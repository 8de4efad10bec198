import { type Clock, MAX_DEPTH } from '../../base/request.js';

// Bursts whose sizes are within a factor of two share an estimate.
const sizeClass = (count: number) => 31 - Math.clz32(count);
const CLASSES = sizeClass(MAX_DEPTH) + 1;

/** An estimate aims this far above a time that was seen, so that ordinary jitter does not split a burst. */
const HEADROOM = 1.25;
const SMOOTHING = 1 / 4;
/**
 * A hit is a look that finds the whole burst complete, and a miss is one that finds it incomplete when it is due. The
 * Nth hit in a row shortens the estimate by N times `SHRINK_STEP`, unless it came early, and the Nth miss in a row
 * lengthens it by N times `GROW_STEP`.
 */
const SHRINK_STEP = 1 / 256;
const MAX_SHRINK_STEPS = 64;
const GROW_STEP = 1 / 4;
const MAX_GROW_STEPS = 4;

/**
 * Predicts when a burst of quiet requests will have completed. A sleeping thread cannot watch the gaps between them, so
 * it learns from what it finds on waking: the whole burst, and it may have overslept, or only a part.
 */
export class Pacer {
  readonly #deltaNs: number;
  readonly #maxNs: number;
  readonly #estimatesNs: Float64Array;
  /** Hits in a row if positive, misses if negative. */
  readonly #streaks = new Int32Array(CLASSES);
  #startNs = 0;
  /** When to look again for a burst that is overdue; 0 while it is not. */
  #retryAtNs = 0;

  constructor(deltaNs: number, maxNs: number) {
    this.#deltaNs = deltaNs;
    this.#maxNs = maxNs;
    this.#estimatesNs = Float64Array.from({ length: CLASSES }, (_, index) => Math.min(maxNs, deltaNs * 2 ** index));
  }

  start(clock: Clock): void {
    this.#startNs = clock.nowNs;
    this.#retryAtNs = 0;
  }

  /** Δ after the predicted end of a burst of `size`. */
  dueAtNs(size: number): number {
    return Math.max(this.#retryAtNs, this.#startNs + this.#estimatesNs[sizeClass(size)] + this.#deltaNs);
  }

  /** A look found `found` completions, which is all `size` of the burst or more. */
  hit(size: number, found: number, clock: Clock): void {
    if (this.#retryAtNs !== 0) return;
    const index = sizeClass(size);
    const estimateNs = this.#estimatesNs[index];
    const streak = Math.min(MAX_SHRINK_STEPS, Math.max(0, this.#streaks[index]) + 1);
    this.#streaks[index] = streak;
    const early = clock.nowNs < this.dueAtNs(size);
    const aimNs = early ? (clock.nowNs - this.#startNs) * HEADROOM : (estimateNs * size) / found;
    const shrink = early ? 1 : 1 - streak * SHRINK_STEP;
    this.#set(index, (estimateNs + (aimNs - estimateNs) * SMOOTHING) * shrink);
  }

  /** The burst is due and has not ended. However late it runs, it counts as one miss: an outlier must not stick. */
  miss(size: number, clock: Clock): void {
    if (this.#retryAtNs === 0) {
      const index = sizeClass(size);
      const streak = Math.min(MAX_GROW_STEPS, Math.max(0, -this.#streaks[index]) + 1);
      this.#streaks[index] = -streak;
      this.#set(index, this.#estimatesNs[index] * (1 + streak * GROW_STEP));
    }
    this.#retryAtNs = clock.nowNs + Math.max(this.#deltaNs, (clock.nowNs - this.#startNs) * 0.5);
  }

  #set(index: number, estimateNs: number): void {
    this.#estimatesNs[index] = Math.min(this.#maxNs, Math.max(this.#deltaNs, estimateNs));
  }
}
