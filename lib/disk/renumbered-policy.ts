import type { Op } from '../base/operations.js';
import type { Clock, Mark, Wait } from '../base/request.js';
import type { Policy, PolicyStats, Submission } from '../policies/policy.js';

/** By slot of the thread's shared table, the number under which its disk's policy knows the request. */
const ownNumbers: number[] = [];

/** A policy keeps its state in arrays of its disk's depth. This gives it such numbers for the slots of a shared table. */
export class RenumberedPolicy implements Policy {
  readonly #policy: Policy;
  /** By the policy's number. */
  readonly #slots: number[] = [];
  readonly #free: number[] = [];

  constructor(policy: Policy) {
    this.#policy = policy;
  }

  submitted(slot: number, op: Op, lengthBytes: number, mark: Mark, clock: Clock, submission?: Submission): boolean {
    const own = this.#free.pop() ?? this.#slots.length;
    while (ownNumbers.length <= slot) ownNumbers.push(0);
    ownNumbers[slot] = own;
    this.#slots[own] = slot;
    return this.#policy.submitted(own, op, lengthBytes, mark, clock, submission);
  }

  plan(wait: Wait, wanted: number): void {
    this.#policy.plan(wait, wanted);
  }

  looked(slots: Int32Array, count: number, clock: Clock): number {
    for (let index = 0; index < count; index++) slots[index] = ownNumbers[slots[index]];
    const delivered = this.#policy.looked(slots, count, clock);
    for (let index = 0; index < delivered; index++) {
      this.#free.push(slots[index]);
      slots[index] = this.#slots[slots[index]];
    }
    return delivered;
  }

  stats(): PolicyStats {
    return this.#policy.stats();
  }
}
