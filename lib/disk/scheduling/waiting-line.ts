import { Mark } from '../../base/request.js';
import { type Call, Line } from './call.js';
import { limitsBackground, MAX_PASSES, type Precedence } from './precedence.js';

/** An eighth of the slots is kept for urgent calls, but no more than this many. */
export const MAX_KEPT_SLOTS = 8;

/**
 * The calls that wait for a free slot. They are served in order, unless the policy honours annotations. Urgent calls
 * then pass the others, and while they are about, some slots are kept free for them.
 */
export class WaitingLine {
  readonly #precedence: Precedence | undefined;
  readonly #keptSlots: number;
  readonly #ordinary = new Line();
  readonly #urgent: Line;
  /** How many urgent calls have passed the first of the others. */
  #passes = 0;

  constructor(depth: number, precedence: Precedence | undefined) {
    this.#precedence = precedence;
    this.#keptSlots = Math.min(depth - 1, MAX_KEPT_SLOTS, Math.ceil(depth / 8));
    this.#urgent = precedence === undefined ? this.#ordinary : new Line();
  }

  /** Whether a new call may take one of the `free` slots at once. */
  admits(call: Call, free: number): boolean {
    const precedence = this.#precedence;
    if (precedence === undefined) return free > 0;
    if (call.mark !== Mark.urgent) return free > this.#kept && this.#ordinary.first === undefined;
    if (limitsBackground(call)) precedence.isUrgentAbout = true;
    if (free > 0) this.#countPass();
    return free > 0;
  }

  /** How many of the `free` slots a call may take that is not urgent. */
  unkept(free: number): number {
    return this.#precedence === undefined ? free : Math.max(0, free - this.#kept);
  }

  push(call: Call): void {
    this.#lineOf(call).push(call);
  }

  unshift(call: Call): void {
    this.#lineOf(call).unshift(call);
  }

  /** Removes and returns the call that may take one of the `free` slots, if any may. */
  take(free: number): Call | undefined {
    const call = free > 0 ? this.#next(free) : undefined;
    call?.line?.remove(call);
    return call;
  }

  get #kept(): number {
    return this.#precedence?.isUrgentAbout ? this.#keptSlots : 0;
  }

  #next(free: number): Call | undefined {
    const ordinary = this.#ordinary.first;
    const urgent = this.#urgent.first;
    if (ordinary === urgent) return ordinary;
    if (ordinary !== undefined && (this.#passes >= MAX_PASSES || (urgent === undefined && free > this.#kept))) {
      this.#passes = 0;
      return ordinary;
    }
    if (urgent !== undefined) this.#countPass();
    return urgent;
  }

  #countPass(): void {
    this.#passes = this.#ordinary.first === undefined ? 0 : this.#passes + 1;
  }

  #lineOf(call: Call): Line {
    return call.mark === Mark.urgent ? this.#urgent : this.#ordinary;
  }
}
