import { Op } from '#lib/base/operations.js';
import { Mark, Wait } from '#lib/base/request.js';

/** Drives a policy by hand, one call at a time, on a clock that the test moves. */
export class Driver {
  nowNs = 0;

  constructor(choice, { depth = 8, wakeCostNs = 0 } = {}) {
    this.policy = choice.create({ depth, wakeCostNs: () => wakeCostNs });
  }

  submit(slot, op = Op.read, lengthBytes = 4096) {
    return this.policy.submitted(slot, op, lengthBytes, Mark.none, this);
  }

  plan() {
    const wait = new Wait();
    Object.assign(wait, { nowNs: this.nowNs, mode: 2 });
    this.policy.plan(wait, 1);
    return { mode: ['look', 'poll', 'sleep'][wait.mode], forNs: wait.untilNs - this.nowNs };
  }

  look(afterNs, ...slots) {
    this.nowNs += afterNs;
    return this.policy.looked(Int32Array.from(slots), slots.length, this);
  }

  /** One request from start to end. The device takes `latencyNs`, and each sleep ends `lateNs` late. */
  request(latencyNs, lateNs = 0) {
    const dueNs = this.nowNs + latencyNs;
    const quiet = this.submit(0);
    for (let complete = false; !complete; ) {
      const { mode, forNs } = this.plan();
      const sleeps = mode === 'sleep';
      const untilNs = this.nowNs + Math.max(0, forNs);
      this.nowNs = (sleeps && quiet ? untilNs : Math.min(untilNs, dueNs)) + (sleeps ? lateNs : 0);
      complete = this.nowNs >= dueNs;
      this.look(0, ...(complete ? [0] : []));
    }
  }

  get stats() {
    return this.policy.stats();
  }
}
