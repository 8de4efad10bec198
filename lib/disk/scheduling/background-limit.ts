import type { Clock } from '../../base/request.js';
import { UnloadedLatency } from './unloaded-latency.js';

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
  readonly #unloaded = new UnloadedLatency();
  /** By slot, when its request was sent. Those that were sent before `#sinceNs` met a deeper queue, and are not measured. */
  #sentNs = new Float64Array(0);
  #sinceNs = 0.5;
  readonly #sample = { latencyNs: 0.5 };
  #rounds = 0;
  /** The limit to return to after a probe; 0 if there is none. */
  #resumeDepth = 0;
  // The present round: its completions, and its time with requests in flight.
  #completions = 0;
  #busyNs = 0.5;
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
    this.#seenNs = this.#sinceNs = clock.nowNs;
    this.#resumeDepth = 0;
    this.#unloaded.clearRound();
    this.#startRound(MIN_DEPTH);
  }

  noteUrgentDone(clock: Clock): void {
    if (this.depth < Infinity) this.#endNs = Math.max(this.#endNs, clock.nowNs + MEMORY_NS);
  }

  /** Notes that a background request leaves under the limit. */
  sent(slot: number, clock: Clock): void {
    if (slot >= this.#sentNs.length) {
      const grown = new Float64Array(2 * slot + this.#maxDepth).fill(-Infinity);
      grown.set(this.#sentNs);
      this.#sentNs = grown;
    }
    this.#sentNs[slot] = clock.nowNs;
  }

  /** Notes that one has completed, while `inFlight` were with the drive. Its `kind` is from `kindOf`. */
  completed(slot: number, kind: number, inFlight: number, clock: Clock): void {
    if (inFlight > this.depth || slot >= this.#sentNs.length || this.#sentNs[slot] < this.#sinceNs) return;
    this.#sample.latencyNs = clock.nowNs - this.#sentNs[slot];
    this.#unloaded.add(kind, this.#sample);
    this.#completions++;
  }

  /** Notes that `inFlight` background requests have been in flight since the last call. */
  pass(inFlight: number, clock: Clock): void {
    const elapsedNs = clock.nowNs - this.#seenNs;
    this.#seenNs = clock.nowNs;
    if (clock.nowNs >= this.#endNs) this.depth = Infinity;
    // What was sent under a higher limit says nothing about this one.
    if (this.depth === Infinity || inFlight === 0 || inFlight > this.depth) return;
    this.#busyNs += elapsedNs;
    if (this.#completions >= Math.max(MIN_ROUND, 2 * this.depth)) this.#startRound(this.#nextDepth(clock));
  }

  #nextDepth(clock: Clock): number {
    const { depth } = this;
    const unloadedNs = this.#unloaded.endRound(depth === MIN_DEPTH);
    const resumed = this.#resumeDepth;
    this.#resumeDepth = 0;
    if (resumed > 0) return resumed;
    if (++this.#rounds % ROUNDS_BETWEEN_PROBES === 0) {
      this.#resumeDepth = depth;
      this.#sinceNs = clock.nowNs + 1;
      return MIN_DEPTH;
    }
    const wanted = Math.round((HEADROOM * unloadedNs) / Math.max(1, this.#busyNs));
    return Math.max(MIN_DEPTH, depth >> 1, Math.min(wanted, 2 * depth, this.#maxDepth));
  }

  #startRound(depth: number): void {
    this.depth = depth;
    this.#completions = this.#busyNs = 0;
  }
}
