import type { Clock } from '../../base/request.js';

/** Urgent requests count as being about for this long after the last, or for twice the pause between the last two. */
const MEMORY_NS = 1e9;
/** A longer pause says nothing about when the next will come. */
const MAX_PAUSE_NS = 10e9;
/** With two requests, the drive has one to work on while the thread replaces the other. */
const MIN_DEPTH = 2;
/** The limit is this many times the depth that just fills the drive, since it is refilled in halves. */
const HEADROOM = 2;
/** A round lasts for twice the limit in completions, and at least for this many. */
const MIN_ROUND = 8;
/** The unloaded latency is measured afresh after this many rounds. */
const ROUNDS_BETWEEN_PROBES = 64;

/**
 * How much background work the drive may have while urgent requests are about. An urgent request cannot pass what the
 * drive already has, so that should be no more than keeps the drive busy.
 *
 * By Little's law, that depth is the drive's throughput times its latency without a queue. The latency is measured at
 * the least depth. The throughput is measured in rounds, and the limit doubles in each until it stops rising.
 */
export class BackgroundLimit {
  /** The most background requests to have in flight; Infinity while no urgent request is about. */
  depth = Infinity;

  readonly #maxDepth: number;
  #urgentNs = -Infinity;
  #endNs = -Infinity;
  #unloadedNs = 0.5;
  #rounds = 0;
  /** The limit to return to after a probe; 0 if there is none. */
  #resumeDepth = 0;
  // The present round: its completions, its time with requests in flight, and that time summed over the requests.
  #completions = 0;
  #busyNs = 0.5;
  #requestNs = 0.5;
  #seenNs = 0.5;

  constructor(maxDepth: number) {
    this.#maxDepth = Math.max(MIN_DEPTH, maxDepth);
  }

  noteUrgent(clock: Clock): void {
    const pauseNs = clock.nowNs - this.#urgentNs;
    const memoryNs = pauseNs < MAX_PAUSE_NS ? Math.max(MEMORY_NS, 2 * pauseNs) : MEMORY_NS;
    this.#urgentNs = clock.nowNs;
    this.#endNs = Math.max(this.#endNs, clock.nowNs + memoryNs);
    if (this.depth < Infinity) return;
    this.#seenNs = clock.nowNs;
    this.#resumeDepth = 0;
    this.#startRound(MIN_DEPTH);
  }

  noteUrgentDone(clock: Clock): void {
    if (this.depth < Infinity) this.#endNs = Math.max(this.#endNs, clock.nowNs + MEMORY_NS);
  }

  /** Notes that `inFlight` background requests have been in flight since the last call, and some have now completed. */
  pass(inFlight: number, completed: number, clock: Clock): void {
    const elapsedNs = clock.nowNs - this.#seenNs;
    this.#seenNs = clock.nowNs;
    if (clock.nowNs >= this.#endNs) this.depth = Infinity;
    // What was sent under a higher limit says nothing about this one.
    if (this.depth === Infinity || inFlight === 0 || inFlight > this.depth) return;
    this.#busyNs += elapsedNs;
    this.#requestNs += elapsedNs * inFlight;
    this.#completions += completed;
    if (this.#completions >= Math.max(MIN_ROUND, 2 * this.depth)) this.#startRound(this.#nextDepth());
  }

  #nextDepth(): number {
    const { depth } = this;
    const latencyNs = this.#requestNs / this.#completions;
    if (depth === MIN_DEPTH || latencyNs < this.#unloadedNs) this.#unloadedNs = latencyNs;
    const resumed = this.#resumeDepth;
    this.#resumeDepth = 0;
    if (resumed > 0) return resumed;
    if (++this.#rounds % ROUNDS_BETWEEN_PROBES === 0) {
      this.#resumeDepth = depth;
      return MIN_DEPTH;
    }
    const wanted = Math.round((HEADROOM * this.#unloadedNs * this.#completions) / Math.max(1, this.#busyNs));
    return Math.max(MIN_DEPTH, depth >> 1, Math.min(wanted, 2 * depth, this.#maxDepth));
  }

  #startRound(depth: number): void {
    this.depth = depth;
    this.#completions = this.#busyNs = this.#requestNs = 0;
  }
}
