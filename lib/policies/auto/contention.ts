import type { Clock } from '../../base/request.js';
import { isContended, Rivals } from '../rivals.js';

/** Late waits are added up over this long, which is several of the scheduler's time slices. */
const PERIOD_NS = 40e6;
/** Rivals are remembered for 1,000 I/Os at first, and for this many once they keep coming back. */
const MEMORY_IOS = 25_000;
/** A fast drive's I/Os count toward that no faster than one in this time, so that the memory outlasts a few periods. */
const MIN_IO_NS = 200_000;
/** A wait is late if it lasts this long beyond twice the usual latency. */
const LATE_NS = 500_000;

/**
 * Tells whether the thread shares its core, from the time that it loses in waits that end late. A drive that keeps
 * stalling, or an event loop with much other work, looks the same, and spinning would buy nothing there either.
 */
export class Contention {
  hasRivals = false;

  readonly #rivals = new Rivals(MEMORY_IOS, MEMORY_IOS);
  readonly #period = { elapsedNs: 0.5, lateWaits: 0, lateNs: 0.5 };
  #ios = 0;
  /** When requests were last delivered, and when the present wait began. */
  #seenNs = 0.5;
  #progressNs = 0.5;

  /** Whether waits have ended late, but too few as yet to show a rival. */
  get isInDoubt(): boolean {
    return this.#period.lateWaits > 0 && !this.hasRivals;
  }

  /** A request has been submitted to an idle drive. */
  begin(clock: Clock): void {
    this.#progressNs = clock.nowNs;
  }

  /** A look has delivered `ios` requests. `usual` has their usual latency, or 0 if that is not known. */
  delivered(ios: number, usual: { readonly latencyNs: number }, clock: Clock): void {
    const period = this.#period;
    const overNs = clock.nowNs - this.#progressNs - 2 * usual.latencyNs;
    if (overNs > LATE_NS && usual.latencyNs > 0) {
      // A period begins with its first late wait, so that the calm before a rival's arrival does not hide it.
      if (period.lateWaits === 0) this.#endPeriod();
      period.lateWaits++;
      period.lateNs += overNs;
    }
    period.elapsedNs += clock.nowNs - this.#seenNs;
    this.#progressNs = this.#seenNs = clock.nowNs;
    this.#ios += ios;
    if (period.elapsedNs >= PERIOD_NS || isContended(period)) this.#endPeriod();
  }

  #endPeriod(): void {
    const period = this.#period;
    this.#rivals.review(period, Math.min(this.#ios, period.elapsedNs / MIN_IO_NS));
    this.hasRivals = this.#rivals.count > 0;
    this.#ios = period.elapsedNs = period.lateWaits = period.lateNs = 0;
  }
}
