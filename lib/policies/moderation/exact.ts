import type { Op } from '../../base/operations.js';
import { type Clock, Mark, type Wait, WaitMode } from '../../base/request.js';
import type { Policy } from '../policy.js';
import { Backlog } from './backlog.js';
import { type Cause, type DeliveryCounts, noDeliveries, type Rules } from './rules.js';
import { StormGuard } from './storm-guard.js';

/**
 * What a drive's firmware would run: NVMe's coalescing, or Algorithm 1 or 2 of Tai et al., "Optimizing Storage
 * Performance with Calibrated Interrupts" (OSDI 2021). It polls, so it sees each completion as it arrives, and each
 * delivery stands for one interrupt. A completion waits for at most `timeoutNs`, times `threshold` if adaptive.
 */
export class ExactModerator implements Policy {
  readonly tally = noDeliveries();
  readonly #rules: Rules;
  readonly #backlog: Backlog;
  readonly #storm: StormGuard;
  readonly #marks: Uint8Array;

  #coalesced = 0;
  #timeoutAtNs = Infinity;
  /** Whether the next interrupt carries an urgent request or a relaxed barrier, overruled or not. */
  #carriesMarked = false;

  constructor(rules: Rules, depth: number) {
    this.#rules = rules;
    this.#backlog = new Backlog(depth);
    this.#storm = new StormGuard(rules.annotations?.stormGapNs ?? 0);
    this.#marks = new Uint8Array(depth);
  }

  submitted(slot: number, _op: Op, _lengthBytes: number, mark: Mark): boolean {
    this.#marks[slot] = this.#rules.annotations === undefined ? Mark.none : mark;
    this.#backlog.submit(slot);
    return true;
  }

  plan(wait: Wait): void {
    wait.mode = WaitMode.poll;
    wait.untilNs = this.#timeoutAtNs;
  }

  looked(slots: Int32Array, count: number, clock: Clock): number {
    const rules = this.#rules;
    const backlog = this.#backlog;
    let cause: Cause | undefined = clock.nowNs >= this.#timeoutAtNs ? 'timeout' : undefined;
    for (let index = 0; index < count; index++) {
      if (rules.adaptive || this.#coalesced === 0) this.#timeoutAtNs = clock.nowNs + rules.timeoutNs;
      if (++this.#coalesced >= rules.threshold) cause ??= 'threshold';
      cause = this.#arrive(slots[index], clock) ?? cause;
    }
    if (backlog.releaseBarriers()) cause = 'barrier';

    if (cause === undefined) return this.#fire('urgent', backlog.takeUrgent(slots), clock);
    this.#coalesced = 0;
    this.#timeoutAtNs = Infinity;
    return this.#fire(backlog.heldCount === 0 ? 'urgent' : cause, backlog.takeAll(slots), clock);
  }

  stats(): DeliveryCounts {
    return { ...this.tally };
  }

  /** Files one completion. Returns a cause if its annotation calls for an interrupt that delivers everything. */
  #arrive(slot: number, clock: Clock): Cause | undefined {
    const backlog = this.#backlog;
    const annotations = this.#rules.annotations;
    const mark = this.#marks[slot];
    if (mark === Mark.none) {
      backlog.hold(slot);
      return undefined;
    }
    if (mark === Mark.barrier && annotations?.strict) {
      backlog.park(slot);
      return undefined;
    }
    this.#carriesMarked = true;
    // A lone request has nothing to share an interrupt with.
    if (backlog.inFlight + backlog.heldCount > 1 && this.#storm.isStorming(clock)) {
      this.tally.demoted++;
      backlog.hold(slot);
      return undefined;
    }
    if (mark === Mark.barrier) {
      backlog.hold(slot);
      return 'barrier';
    }
    backlog.holdUrgent(slot);
    return annotations?.outOfOrder ? undefined : 'urgent';
  }

  #fire(cause: Cause, count: number, clock: Clock): number {
    if (count === 0) return 0;
    this.tally[cause]++;
    if (this.#carriesMarked) this.#storm.woke(clock);
    this.#carriesMarked = false;
    return count;
  }
}
