import { checkOptions } from '../../base/input/check.js';
import { movesData, type Op } from '../../base/operations.js';
import { type Clock, Mark, type Wait } from '../../base/request.js';
import { cinterrupts } from '../cinterrupts.js';
import { Pas } from '../pas.js';
import { ALONE, type Policy, type PolicyContext, type PolicyFactory, type PolicyStats } from '../policy.js';
import { Chooser } from './chooser.js';
import { WAYS, Way } from './ranking.js';

/** Bits of what the policy keeps of a request. */
const MEASURED = 1;
const POLLED = 2;
const MODERATED = 4;

/**
 * Waits in the cheapest way that is about as fast as any. `Chooser` picks the way, and two policies carry it out.
 * Requests that may wait for one another pass through `cinterrupts`, with the barriers that end their bursts. Those that
 * are polled for pass through `pas`. Any other is loud, and is delivered as it completes.
 */
class Auto implements Policy {
  readonly #moderator: Policy;
  readonly #pas: Pas;
  readonly #chooser: Chooser;
  readonly #kinds: Uint8Array;
  readonly #submittedNs: Float64Array;
  readonly #ios = new Float64Array(WAYS.length);
  readonly #sum = { latencyNs: 0.5 };
  #measuredInFlight = 0;
  #polledInFlight = 0;
  #moderatedInFlight = 0;
  /** The moderator's share of a look. */
  readonly #moderated: Int32Array;

  constructor(context: PolicyContext) {
    this.#moderator = cinterrupts({ stormGapNs: 0 }).create(context);
    this.#pas = new Pas({}, context);
    this.#chooser = new Chooser(context.wakeCostNs());
    this.#moderated = new Int32Array(context.depth);
    this.#kinds = new Uint8Array(context.depth);
    this.#submittedNs = new Float64Array(context.depth);
  }

  submitted(slot: number, op: Op, lengthBytes: number, mark: Mark, clock: Clock, submission = ALONE): boolean {
    const { way } = this.#chooser;
    const { isAnnotated } = submission;
    const isMeasured = movesData(op) && !(isAnnotated && mark === Mark.none);
    const mayWait = isAnnotated ? mark === Mark.none : isMeasured && way === Way.adaptive;
    let kind = 0;
    let quiet = false;
    this.#chooser.resumed(clock);
    if (mayWait || (isAnnotated && this.#moderatedInFlight > 0)) {
      kind = MODERATED;
      this.#moderatedInFlight++;
      quiet = this.#moderator.submitted(slot, op, lengthBytes, mayWait ? Mark.none : mark, clock, submission);
    }
    if (!isMeasured && movesData(op)) this.#ios[Way.adaptive]++;
    if (isMeasured) {
      kind |= MEASURED;
      this.#ios[way]++;
      if (this.#measuredInFlight++ === 0) this.#chooser.contention.begin(clock);
      this.#submittedNs[slot] = clock.nowNs;
    }
    if (isMeasured && way >= Way.pas) {
      kind |= POLLED;
      this.#polledInFlight++;
      if (way === Way.pas) this.#pas.submitted(slot, op, lengthBytes, mark, clock);
      else this.#pas.sleepers.poll(slot, clock);
      quiet = true;
    }
    this.#kinds[slot] = kind;
    return quiet;
  }

  plan(wait: Wait, wanted: number): void {
    if (this.#moderatedInFlight > 0) this.#moderator.plan(wait, wanted);
    else wait.loud = wanted;
    if (this.#polledInFlight === 0) return;
    const { untilNs } = wait;
    wait.loud = 1;
    this.#pas.plan(wait);
    if (untilNs < wait.untilNs) wait.untilNs = untilNs;
  }

  looked(slots: Int32Array, count: number, clock: Clock): number {
    this.#chooser.resumed(clock);
    if (this.#polledInFlight > 0) this.#pas.looked(slots, count, clock);
    const delivered = this.#moderatedInFlight > 0 ? this.#moderate(slots, count, clock) : count;
    if (delivered > 0 && this.#measuredInFlight > 0) this.#measure(slots, delivered, clock);
    return delivered;
  }

  stats(): PolicyStats {
    const ios = Object.fromEntries(WAYS.map((name, way) => [name, this.#ios[way]]));
    const way = WAYS[this.#chooser.settledWay];
    return { way, ways: ios, sharesCore: this.#chooser.contention.hasRivals, ...this.#moderator.stats() };
  }

  /** Passes its share of a look through the moderator. Lists what to deliver in `slots`, and returns the number. */
  #moderate(slots: Int32Array, count: number, clock: Clock): number {
    const moderated = this.#moderated;
    let others = 0;
    for (let index = 0; index < count; index++) {
      const slot = slots[index];
      if ((this.#kinds[slot] & MODERATED) === 0) slots[others++] = slot;
      else moderated[index - others] = slot;
    }
    const delivered = this.#moderator.looked(moderated, count - others, clock);
    for (let index = 0; index < delivered; index++) slots[others + index] = moderated[index];
    this.#moderatedInFlight -= delivered;
    return others + delivered;
  }

  #measure(slots: Int32Array, count: number, clock: Clock): void {
    const sum = this.#sum;
    let measured = 0;
    sum.latencyNs = 0;
    for (let index = 0; index < count; index++) {
      const slot = slots[index];
      if ((this.#kinds[slot] & MEASURED) === 0) continue;
      if ((this.#kinds[slot] & POLLED) !== 0) this.#polledInFlight--;
      measured++;
      sum.latencyNs += clock.nowNs - this.#submittedNs[slot];
    }
    if (measured === 0) return;
    this.#chooser.delivered(measured, this.#measuredInFlight, sum, clock);
    this.#measuredInFlight -= measured;
  }
}

export const auto: PolicyFactory = (settings) => {
  checkOptions('policy auto', settings, {});
  return { name: 'auto', polling: 'auto', annotating: 'singly', create: (context) => new Auto(context) };
};
