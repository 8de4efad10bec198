import type { Submission } from '../policy.js';
import type { Rules } from './rules.js';

/** A deeper queue is woken for in halves, so that the drive has one half to work on while the other is refilled. */
const MAX_WHOLE_DEPTH = 16;
/** A queue is shallow below this depth. */
const SHALLOW_DEPTH = 8;

/**
 * Cuts the stream of unmarked requests into runs. The last request of a run is its sentinel. It alone is loud, and so
 * wakes the thread when about the whole run has completed.
 */
export class Runs {
  /** The length of a run: as many requests as complete within `delayNs`, up to the threshold. */
  length: number;
  /** How long a completion may wait. */
  delayNs: number;

  readonly #rules: Rules;
  readonly #mayStretch: boolean;
  /** How many requests the present run has. */
  #count = 0;
  /** Whether the last request of the present submission is to be a sentinel. */
  #endsLoud = false;

  /** `savesInterrupts` says that a quiet request raises no hardware interrupt. */
  constructor(rules: Rules, savesInterrupts: boolean) {
    this.length = rules.threshold;
    this.delayNs = rules.maxDelayNs;
    this.#rules = rules;
    this.#mayStretch = savesInterrupts && rules.stretches === true;
  }

  /** Plans for a submission whose first request comes next, with `earlier` requests still undelivered. */
  plan(earlier: number, { following, isLimited }: Submission, drive: { readonly latencyNs: number }): void {
    const { threshold, maxDelayNs } = this.#rules;
    const { latencyNs } = drive;
    const depth = earlier + following + 1;
    const isKnown = latencyNs < Infinity;
    const stretches = this.#mayStretch && isKnown && depth >= SHALLOW_DEPTH;
    const isSlow = latencyNs > maxDelayNs;
    this.delayNs = stretches ? Math.max(maxDelayNs, latencyNs * 0.5) : maxDelayNs;
    this.length = Math.min(threshold, depth > MAX_WHOLE_DEPTH || isLimited ? (depth + 1) >> 1 : threshold);
    if (isSlow && isKnown) {
      // By Little's law the drive completes `depth` requests in each `latencyNs`.
      this.length = Math.max(1, Math.min(this.length, Math.round((depth * this.delayNs) / latencyNs)));
    }
    // No timer can tell when a slow drive will finish, unless a later sentinel is sure to come.
    this.#endsLoud = isSlow && (depth < SHALLOW_DEPTH || following + 1 >= earlier);
  }

  /** Adds an unmarked request, and returns true if it is a sentinel. */
  add({ following }: Submission): boolean {
    const count = ++this.#count;
    if (following === 0) return this.#endsLoud || count >= this.length;
    // A run takes in the rest of its submission if that is too short to be worth a wake-up.
    return count >= this.length && (2 * following >= this.length || count + following > this.#rules.threshold);
  }

  /** A sentinel or a barrier has ended the run, or nothing quiet is left in flight. */
  end(): void {
    this.#count = 0;
  }
}
