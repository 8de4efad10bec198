import type { Clock } from '../../base/request.js';
import { Contention } from './contention.js';
import { Ranking, Way, type WaySet } from './ranking.js';

/**
 * An interval first lets the requests of the one before it drain. It then measures at least this many, or four times the
 * depth, and for at least this long. On a shared core it must span several of the scheduler's time slices.
 */
const MIN_SAMPLES = 64;
const MIN_INTERVAL_NS = { alone: 4e6, shared: 30e6 };
const MAX_SETTLING = 128;
/** Within an interval, the load is checked for a change after each this many requests. */
const CHECK_IOS = 192;
/** The load has changed if the latency differs by this factor from the one that was ranked, in so many checks in a row. */
const CHANGE = 2;
const ODD_CHECKS = 3;
/** Each range of mean depths has a ranking of its own. These are the upper ends. */
const DEPTH_RANGES = [2.5, 12, 48, Infinity];
/** By range, a first guess of how many wake-ups a request waits for. The deeper the queue, the less the thread sleeps. */
const WAKE_UPS_WAITED = [1.25, 0.4, 0, 0];
/** Below this depth, to hold completions back would leave the drive idle. On a shared core that can still pay. */
const MIN_COALESCING_DEPTH = { alone: 16, shared: 4 };

// These two are latencies, as multiples of the cost of a wake-up.
/** Past this, a wake-up is too small a part of the latency for spinning to be tried. */
const MAX_SPINNING = 40;
/** Up to this, spinning takes hardly more CPU than sleeping does. No sleep is tried, and even a shared core may spin. */
const CHEAP_SPINNING = 3.5;
/** The kernel's path from an interrupt to a sleeping thread takes this long, however punctual its timers are. */
const MIN_WAKE_NS = 6000;

/** Sums over some delivered requests. */
class Samples {
  count = 0;
  depth = 0;
  latencyNs = 0.5;

  add(other: Samples): void {
    this.count += other.count;
    this.depth += other.depth;
    this.latencyNs += other.latencyNs;
  }

  clear(): void {
    this.count = this.depth = this.latencyNs = 0;
  }
}

/**
 * Chooses the way to wait, one interval of requests at a time. The depth, the latency and the rivals for the core rule
 * out the ways that cannot pay, and short trials decide among the rest.
 */
export class Chooser {
  /** The way for the requests that are submitted now. */
  way: Way = Way.interrupt;
  readonly contention = new Contention();

  readonly #wakeNs: number;
  readonly #rankings = { alone: DEPTH_RANGES.map(() => new Ranking()), shared: DEPTH_RANGES.map(() => new Ranking()) };
  #ranking = this.#rankings.alone[0];
  /** The latency without the time that rivals take: that of the last check, but slow to rise. */
  readonly #usual = { latencyNs: 0 };
  #oddChecks = 0;
  /** The present interval up to its last check, and since then. */
  readonly #interval = new Samples();
  readonly #recent = new Samples();
  #settled = 0;
  #startNs = 0.5;
  /** The mean latency of the interval before. */
  #lastLatencyNs = 0.5;
  /** The last delivery, and its time. */
  readonly #handed = new Samples();
  #handedAtNs = 0.5;

  constructor(wakeCostNs: number) {
    this.#wakeNs = Math.max(MIN_WAKE_NS, wakeCostNs);
  }

  /** The way that it has settled on, whatever is on trial. */
  get settledWay(): Way {
    return this.#ranking.way;
  }

  /** Takes in a look that delivered `count` of `depth` requests. `sum.latencyNs` is the sum of their latencies. */
  delivered(count: number, depth: number, sum: { readonly latencyNs: number }, clock: Clock): void {
    this.contention.delivered(count, this.#usual, clock);
    if (this.#settled < Math.min(depth, MAX_SETTLING)) {
      this.#settled += count;
      this.#startNs = clock.nowNs;
      return;
    }
    const handed = this.#handed;
    this.#settled = MAX_SETTLING;
    this.#handedAtNs = clock.nowNs;
    handed.count = count;
    handed.depth = count * depth;
    handed.latencyNs = sum.latencyNs;
  }

  /**
   * The program has dealt with the last delivery. A way that delivers many requests at once makes each wait for the
   * others, so that time counts as latency too. It may also be idle time, and so counts for at most their own latency.
   */
  resumed(clock: Clock): void {
    const handed = this.#handed;
    if (handed.count === 0) return;
    const recent = this.#recent;
    handed.latencyNs += Math.min(handed.count * (clock.nowNs - this.#handedAtNs), handed.latencyNs);
    recent.add(handed);
    const count = this.#interval.count + recent.count;
    // A rival shows only while this thread spins, and a trial that met one must not count against spinning on a free core.
    const awaitsVerdict = this.way >= Way.pas && this.way !== this.#ranking.way && this.contention.isInDoubt;
    const isOver =
      !awaitsVerdict &&
      count >= MIN_SAMPLES &&
      count * handed.count >= 4 * handed.depth &&
      clock.nowNs - this.#startNs >= (this.contention.hasRivals ? MIN_INTERVAL_NS.shared : MIN_INTERVAL_NS.alone);
    handed.count = 0;
    if (isOver || recent.count >= CHECK_IOS) this.#check(isOver);
  }

  /** Follows any change of load, and ends the interval if there is one or if `isOver`. */
  #check(isOver: boolean): void {
    const interval = this.#interval;
    const recent = this.#recent;
    // On a shared core, a few requests either meet a rival's time slice or miss it.
    const isTelling = recent.count >= MIN_SAMPLES && !(isOver && this.contention.hasRivals);
    interval.add(recent);
    const { count, depth, latencyNs } = isTelling ? recent : interval;
    recent.clear();
    const changed = this.#followLoad(depth / count, Math.max(1, latencyNs / count), isOver);
    if (!changed && !isOver) return;

    const ranking = this.#ranking;
    const meanNs = Math.max(1, interval.latencyNs / interval.count);
    const wasOnTrial = !changed && this.way !== ranking.way;
    if (wasOnTrial) ranking.record(this.way, meanNs / this.#lastLatencyNs);
    const ways = this.#waysFor(depth / count);
    ranking.choose(ways);
    // A trial needs a whole interval of the way in use before it.
    this.way = !changed && !wasOnTrial && this.way === ranking.way ? ranking.next(ways) : ranking.way;
    this.#lastLatencyNs = meanNs;
    this.#settled = 0;
    interval.clear();
  }

  /** Turns to the ranking for this load, which starts afresh if the latency has moved far. Returns true if either changed. */
  #followLoad(depth: number, latencyNs: number, isOver: boolean): boolean {
    const usual = this.#usual;
    const before = this.#ranking;
    let range = 0;
    while (depth >= DEPTH_RANGES[range]) range++;
    const ranking = (this.contention.hasRivals ? this.#rankings.shared : this.#rankings.alone)[range];
    this.#ranking = ranking;
    usual.latencyNs =
      usual.latencyNs === 0 || ranking !== before ? latencyNs : Math.min(latencyNs, usual.latencyNs * 1.5);

    if (ranking.latencyNs > 0 && this.contention.hasRivals && !isOver) return ranking !== before;
    const isOdd = latencyNs > CHANGE * ranking.latencyNs || CHANGE * latencyNs < ranking.latencyNs;
    this.#oddChecks = isOdd ? this.#oddChecks + 1 : 0;
    if (!isOdd) ranking.latencyNs += (latencyNs - ranking.latencyNs) / 32;
    if (ranking.latencyNs > 0 && this.#oddChecks < ODD_CHECKS) return ranking !== before;
    ranking.restart(latencyNs, 1 + (WAKE_UPS_WAITED[range] * this.#wakeNs) / latencyNs);
    this.#oddChecks = 0;
    return true;
  }

  /** The ways that may pay at a depth. */
  #waysFor(depth: number): WaySet {
    const { hasRivals } = this.contention;
    const wakeUps = this.#ranking.latencyNs / this.#wakeNs;
    let ways = 1 << Way.interrupt;
    // Coalescing saves much CPU only if completions come about as fast as the thread can wake for them.
    const coalesces = hasRivals
      ? depth >= MIN_COALESCING_DEPTH.shared && wakeUps <= 4 * depth
      : depth >= MIN_COALESCING_DEPTH.alone && wakeUps <= depth;
    if (coalesces) ways |= 1 << Way.adaptive;
    // A rival takes about as much of the core as this thread does.
    if (wakeUps <= (hasRivals ? 2 : 1) * CHEAP_SPINNING) ways |= 1 << Way.poll;
    else if (wakeUps <= MAX_SPINNING && !hasRivals) ways |= (1 << Way.pas) | (1 << Way.poll);
    return ways;
  }
}
