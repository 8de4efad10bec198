import type { Op } from '../../base/operations.js';
import { type Clock, Mark, type Wait } from '../../base/request.js';
import type { Policy } from '../policy.js';
import { Backlog } from './backlog.js';
import { Pacer } from './pacer.js';
import { type Cause, type DeliveryCounts, noDeliveries, type Rules } from './rules.js';
import { StormGuard } from './storm-guard.js';

/** In place of a mark: the storm guard overruled it. */
const DEMOTED = 3;
/**
 * Stored in place of a mark for every `threshold`th request of a run of quiet ones. That request is made loud, so that
 * its completion wakes the thread when about `threshold` completions are waiting.
 */
const SENTINEL = 4;

/**
 * Approximates the strategies of `ExactModerator` on the disk's own thread, which sleeps and does not poll.
 *
 * Unmarked requests are quiet, so their completions cost no wake-up, but the thread cannot see them arrive either.
 * Unlike a drive, however, it knows what is in flight. In a long burst it makes one request in every `threshold` loud.
 * In a short burst it sleeps until enough requests have completed or, if the kernel cannot wait for a count, until the
 * time that `Pacer` predicts. No completion waits longer than `maxDelayNs`.
 */
export class InlineModerator implements Policy {
  readonly #rules: Rules;
  readonly #backlog: Backlog;
  readonly #storm: StormGuard;
  readonly #pacer: Pacer | undefined;
  readonly #marks: Uint8Array;
  readonly #tally = noDeliveries();
  #quietInFlight = 0;
  /** How many barriers and sentinels are in flight. Each is loud, and ends a burst when it completes. */
  #endsInFlight = 0;
  /** How many quiet requests of this burst have been submitted since the last barrier or sentinel. */
  #runLength = 0;
  #coalesced = 0;
  #carriesMarked = false;
  /** `maxDelayNs` after the last moment at which no completion was waiting. */
  #limitAtNs = 0;

  constructor(rules: Rules, depth: number) {
    this.#rules = rules;
    this.#backlog = new Backlog(depth);
    this.#storm = new StormGuard(rules.annotations?.stormGapNs ?? 0);
    this.#pacer = rules.adaptive ? new Pacer(rules.timeoutNs, rules.maxDelayNs) : undefined;
    this.#marks = new Uint8Array(depth);
  }

  submitted(slot: number, _op: Op, _lengthBytes: number, given: Mark, clock: Clock): boolean {
    let mark = this.#admit(given, clock);
    if (mark === Mark.none || mark === DEMOTED) {
      if (this.#burstSize() === 0) {
        this.#startBurst(clock);
        this.#runLength = 0;
      }
      if (++this.#runLength === this.#rules.threshold) mark = SENTINEL;
    }
    const quiet = mark === Mark.none || mark === DEMOTED;
    if (quiet) this.#quietInFlight++;
    if (mark === Mark.barrier || mark === SENTINEL) {
      this.#endsInFlight++;
      this.#runLength = 0;
    }
    this.#marks[slot] = mark;
    this.#backlog.submit(slot);
    return quiet;
  }

  plan(wait: Wait, wanted: number): void {
    const size = this.#burstSize();
    if (size === 0) {
      wait.loud = Math.max(1, Math.min(wanted, this.#backlog.inFlight));
      return;
    }
    wait.count = Math.min(this.#rules.threshold - this.#coalesced, this.#backlog.inFlight);
    wait.untilNs = Math.min(this.#limitAtNs, this.#activePacer()?.dueAtNs(size) ?? Infinity);
  }

  looked(slots: Int32Array, count: number, clock: Clock): number {
    const backlog = this.#backlog;
    const size = this.#burstSize();
    const pacer = size === 0 ? undefined : this.#activePacer();
    let cause: Cause | undefined;
    for (let index = 0; index < count; index++) cause = this.#arrive(slots[index]) ?? cause;
    this.#coalesced += count;
    if (backlog.releaseBarriers()) cause = 'barrier';

    if (this.#coalesced >= this.#rules.threshold) cause ??= 'threshold';
    if (this.#quietInFlight + this.#endsInFlight === 0) cause ??= 'drained';
    if (pacer !== undefined && backlog.heldCount >= size) {
      pacer.hit(size, backlog.heldCount, clock);
    } else if (pacer !== undefined && clock.nowNs >= pacer.dueAtNs(size)) {
      pacer.miss(size, clock);
      cause ??= 'timeout';
    }
    if (clock.nowNs >= this.#limitAtNs) cause ??= 'timeout';

    if (cause !== undefined) this.#coalesced = 0;
    if (cause !== undefined && backlog.heldCount > 0) {
      this.#startBurst(clock);
      return this.#deliver(cause, backlog.takeAll(slots), clock);
    }
    if (backlog.heldCount === 0) this.#limitAtNs = clock.nowNs + this.#rules.maxDelayNs;
    return this.#deliver('urgent', backlog.takeUrgent(slots), clock);
  }

  stats(): DeliveryCounts {
    return { ...this.#tally };
  }

  /** The mark that a request goes by. The storm guard must rule now: a loud request cannot be silenced later. */
  #admit(mark: Mark, clock: Clock): number {
    const annotations = this.#rules.annotations;
    if (annotations === undefined || mark === Mark.none) return Mark.none;
    if (mark === Mark.barrier && annotations.strict) return mark;
    // A lone request has nothing to share a wake-up with.
    if (this.#backlog.inFlight === 0 || !this.#storm.isStorming(clock)) return mark;
    this.#tally.demoted++;
    return DEMOTED;
  }

  /** Files one completion. Returns a cause if its annotation calls for everything to be delivered. */
  #arrive(slot: number): Cause | undefined {
    const mark = this.#marks[slot];
    if (mark === Mark.urgent) {
      this.#carriesMarked = true;
      this.#backlog.holdUrgent(slot);
      return this.#rules.annotations?.outOfOrder ? undefined : 'urgent';
    }
    if (mark === SENTINEL) {
      this.#endsInFlight--;
      this.#backlog.hold(slot);
      return 'threshold';
    }
    if (mark === Mark.barrier) this.#endsInFlight--;
    else this.#quietInFlight--;
    if (mark === Mark.barrier && this.#rules.annotations?.strict) {
      this.#backlog.park(slot);
      return undefined;
    }
    if (mark !== Mark.none) this.#carriesMarked = true;
    this.#backlog.hold(slot);
    return mark === Mark.barrier ? 'barrier' : undefined;
  }

  /** How many quiet requests the next wake-up should deliver. */
  #burstSize(): number {
    return Math.min(this.#rules.threshold, this.#quietInFlight + this.#backlog.heldCount);
  }

  /** The pacer, unless a loud request will end the burst: a timer could then only add wake-ups. */
  #activePacer(): Pacer | undefined {
    return this.#endsInFlight > 0 ? undefined : this.#pacer;
  }

  #startBurst(clock: Clock): void {
    this.#limitAtNs = clock.nowNs + this.#rules.maxDelayNs;
    this.#pacer?.start(clock);
  }

  #deliver(cause: Cause, count: number, clock: Clock): number {
    if (count === 0) return 0;
    this.#tally[cause]++;
    if (this.#carriesMarked) this.#storm.woke(clock);
    this.#carriesMarked = false;
    return count;
  }
}
