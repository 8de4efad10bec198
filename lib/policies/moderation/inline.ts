import type { Op } from '../../base/operations.js';
import { type Clock, Mark, type Wait } from '../../base/request.js';
import { ALONE, type Policy, type PolicyContext, type Submission } from '../policy.js';
import { Backlog } from './backlog.js';
import { DelayLimit } from './delay-limit.js';
import { Pacer } from './pacer.js';
import { type Cause, type DeliveryCounts, noDeliveries, type Rules } from './rules.js';
import { Runs } from './runs.js';
import { StormGuard } from './storm-guard.js';

/** In place of a mark: the storm guard overruled it. */
const DEMOTED = 3;
/** In place of a mark: an unmarked request that is loud, as it ends a run. See `Runs`. */
const SENTINEL = 4;

/**
 * Approximates the strategies of `ExactModerator` on the disk's own thread, which sleeps and does not poll.
 *
 * Unmarked requests are quiet, so their completions cost no wake-up, but the thread cannot see them arrive either.
 * Unlike a drive, however, it knows what is in flight. In a long burst it makes the last request of each run loud. In a
 * short burst it sleeps until enough requests have completed or, if the kernel cannot wait for a count, until the time
 * that `Pacer` predicts. `DelayLimit` bounds how long a completion waits.
 */
export class InlineModerator implements Policy {
  readonly #rules: Rules;
  readonly #backlog: Backlog;
  readonly #storm: StormGuard;
  readonly #pacer: Pacer | undefined;
  readonly #runs: Runs;
  readonly #limit: DelayLimit;
  readonly #marks: Uint8Array;
  readonly #tally = noDeliveries();
  #quietInFlight = 0;
  /** How many barriers and sentinels are in flight. Each is loud, and ends a burst when it completes. */
  #endsInFlight = 0;
  #coalesced = 0;
  #carriesMarked = false;
  /** Whether `#runs` has planned for the submission that is under way. */
  #isPlanned = false;

  constructor(rules: Rules, { depth, savesInterrupts = false }: PolicyContext) {
    this.#rules = rules;
    this.#backlog = new Backlog(depth);
    this.#storm = new StormGuard(rules.annotations?.stormGapNs ?? 0);
    this.#pacer = rules.adaptive ? new Pacer(rules.timeoutNs, rules.maxDelayNs) : undefined;
    this.#runs = new Runs(rules, savesInterrupts);
    this.#limit = new DelayLimit(rules.maxDelayNs, depth);
    this.#marks = new Uint8Array(depth);
  }

  submitted(slot: number, _op: Op, _lengthBytes: number, given: Mark, clock: Clock, submission = ALONE): boolean {
    let mark = this.#admit(given, clock);
    if ((mark === Mark.none || mark === DEMOTED) && this.#endsRun(submission, clock)) mark = SENTINEL;
    const quiet = mark === Mark.none || mark === DEMOTED;
    if (quiet) this.#quietInFlight++;
    if (mark === Mark.barrier || mark === SENTINEL) {
      this.#endsInFlight++;
      this.#runs.end();
    }
    this.#marks[slot] = mark;
    this.#backlog.submit(slot);
    this.#limit.submitted(slot, clock);
    return quiet;
  }

  plan(wait: Wait, wanted: number): void {
    const backlog = this.#backlog;
    const size = this.#burstSize();
    if (size === 0) {
      wait.loud = Math.max(1, Math.min(wanted, backlog.inFlight));
      return;
    }
    const limitAtNs = backlog.heldCount > 0 ? this.#limit.heldUntilNs : this.#limit.lookAtNs(backlog.oldest);
    wait.count = Math.min(Math.max(1, this.#runs.length - this.#coalesced), backlog.inFlight);
    wait.untilNs = Math.min(limitAtNs, this.#activePacer()?.dueAtNs(size) ?? Infinity);
  }

  looked(slots: Int32Array, count: number, clock: Clock): number {
    const backlog = this.#backlog;
    const size = this.#burstSize();
    const pacer = size === 0 ? undefined : this.#activePacer();
    let cause: Cause | undefined;
    this.#isPlanned = false;
    for (let index = 0; index < count; index++) cause = this.#arrive(slots[index], clock) ?? cause;
    this.#coalesced += count;
    if (backlog.releaseBarriers()) cause = 'barrier';

    if (this.#coalesced >= this.#runs.length) cause ??= 'threshold';
    if (this.#quietInFlight + this.#endsInFlight === 0) cause ??= 'drained';
    if (pacer !== undefined && backlog.heldCount >= size) {
      pacer.hit(size, backlog.heldCount, clock);
    } else if (pacer !== undefined && clock.nowNs >= pacer.dueAtNs(size)) {
      pacer.miss(size, clock);
      cause ??= 'timeout';
    }
    if (clock.nowNs >= this.#limit.heldUntilNs) cause ??= 'timeout';

    if (cause !== undefined) this.#coalesced = 0;
    if (cause !== undefined && backlog.heldCount > 0) {
      this.#startBurst(clock);
      return this.#deliver(cause, backlog.takeAll(slots), clock);
    }
    if (backlog.heldCount === 0) this.#limit.clear(clock);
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

  /** Adds an unmarked request to its run, and returns true if it is the sentinel. */
  #endsRun(submission: Submission, clock: Clock): boolean {
    const runs = this.#runs;
    if (this.#burstSize() === 0) {
      this.#startBurst(clock);
      runs.end();
    }
    if (!this.#isPlanned) {
      runs.plan(this.#quietInFlight + this.#endsInFlight + this.#backlog.heldCount, submission, this.#limit);
      this.#limit.delayNs = runs.delayNs;
    }
    this.#isPlanned = submission.following > 0;
    return runs.add(submission);
  }

  /** Files one completion. Returns a cause if its annotation calls for everything to be delivered. */
  #arrive(slot: number, clock: Clock): Cause | undefined {
    const mark = this.#marks[slot];
    if (mark === Mark.urgent) {
      this.#carriesMarked = true;
      this.#backlog.holdUrgent(slot);
      return this.#rules.annotations?.outOfOrder ? undefined : 'urgent';
    }
    this.#limit.completed(slot, mark === SENTINEL || mark === Mark.barrier, clock);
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
    return Math.min(this.#runs.length, this.#quietInFlight + this.#backlog.heldCount);
  }

  /** The pacer, unless a loud request will end the burst or the drive is slow: it could then only add wake-ups. */
  #activePacer(): Pacer | undefined {
    return this.#endsInFlight > 0 || this.#limit.latencyNs > this.#rules.maxDelayNs ? undefined : this.#pacer;
  }

  #startBurst(clock: Clock): void {
    this.#limit.restart(clock);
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
