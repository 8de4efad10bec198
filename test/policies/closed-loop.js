import { Op } from '#lib/base/operations.js';
import { Mark, Wait, WaitMode } from '#lib/base/request.js';
import { choosePolicy } from '#lib/policies/index.js';

const SLOTS = 128;

/**
 * A thread that keeps requests in flight under a policy, in virtual time. Its fields are the load, and may change between
 * calls of `run`. The drive admits a request every `gapNs`, and completes it `latencyNs` later.
 */
export class ClosedLoop {
  depth = 1;
  latencyNs = 100_000;
  gapNs = 0;
  /** How late a sleep ends, which is also its cost in CPU time. */
  wakeNs = 6000;
  /** The annotation of every request; undefined for none. */
  mark = undefined;
  /** Whether the drive takes the loud requests of a submission first, as it may when they have a queue of their own. */
  loudFirst = false;
  /** A rival takes the core for this long each time that the thread has used as much more than half of it. */
  sliceNs = Infinity;

  #wait = new Wait();
  #free = Array.from({ length: SLOTS }, (_, slot) => slot);
  #inFlight = [];
  #freeAtNs = 0;
  #usedNs = 0;

  constructor(policy, { savesInterrupts = false, ...load } = {}) {
    Object.assign(this, load);
    this.policy = choosePolicy(policy).create({ depth: SLOTS, savesInterrupts, wakeCostNs: () => this.wakeNs });
  }

  /** Runs until `ios` have been delivered. Returns the mean latency, and the rest as rates for each I/O. */
  run(ios) {
    const startNs = this.#wait.nowNs;
    const totals = { done: 0, cpuNs: 0, wakeups: 0, vainWakeups: 0, interrupts: 0 };
    const slots = new Int32Array(SLOTS);
    while (totals.done < ios) {
      totals.interrupts += this.#submit();
      const slept = this.#waitAsPlanned(totals);
      let found = 0;
      while (this.#inFlight[0]?.dueNs <= this.#wait.nowNs) slots[found++] = this.#inFlight.shift().slot;
      const delivered = this.policy.looked(slots, found, this.#wait);
      if (slept && found + delivered === 0) totals.vainWakeups++;
      this.#free.push(...slots.subarray(0, delivered));
      totals.done += delivered;
    }
    const rates = Object.fromEntries(Object.entries(totals).map(([name, total]) => [name, total / totals.done]));
    return { ...rates, meanNs: ((this.#wait.nowNs - startNs) * this.depth) / totals.done };
  }

  /** Returns how many of the new requests are loud. */
  #submit() {
    const count = Math.max(0, this.depth - (SLOTS - this.#free.length));
    const requests = this.#free.splice(0, count).map((slot, index) => {
      const submission = { following: count - index - 1, isLimited: false, isAnnotated: this.mark !== undefined };
      return {
        slot,
        quiet: this.policy.submitted(slot, Op.read, 4096, this.mark ?? Mark.barrier, this.#wait, submission),
      };
    });
    if (this.loudFirst) requests.sort((a, b) => a.quiet - b.quiet);
    for (const { slot, quiet } of requests) {
      const startNs = Math.max(this.#wait.nowNs, this.#freeAtNs);
      this.#freeAtNs = startNs + this.gapNs;
      const dueNs = startNs + this.latencyNs;
      const place = this.#inFlight.findLastIndex((other) => other.dueNs <= dueNs) + 1;
      this.#inFlight.splice(place, 0, { slot, quiet, dueNs });
    }
    return requests.filter(({ quiet }) => !quiet).length;
  }

  /** Waits as the event loop does, which cannot wait for a count. Returns true if it slept. */
  #waitAsPlanned(totals) {
    const wait = Object.assign(this.#wait, { mode: WaitMode.sleep, loud: 1, count: 0, untilNs: Infinity });
    this.policy.plan(wait, 1);
    const sleeps = wait.mode === WaitMode.sleep;
    const next = this.#inFlight.find(({ quiet }) => !(sleeps && quiet));
    const endNs = Math.min(wait.untilNs, next?.dueNs ?? Infinity);
    if (endNs === Infinity) throw new Error('the policy sleeps for ever');
    if (wait.mode === WaitMode.look || endNs <= wait.nowNs) return false;
    const sleptNs = sleeps ? endNs - wait.nowNs : 0;
    const cpuNs = sleeps ? this.wakeNs : endNs - wait.nowNs;
    wait.nowNs = sleeps ? endNs + this.wakeNs : endNs;
    totals.cpuNs += cpuNs;
    if (sleeps) totals.wakeups++;
    this.#usedNs = Math.max(0, this.#usedNs + cpuNs - sleptNs);
    if (this.#usedNs >= this.sliceNs) [wait.nowNs, this.#usedNs] = [wait.nowNs + this.sliceNs, 0];
    return sleeps;
  }
}
