import { constants } from 'node:os';
import { isFlush } from '../../base/operations.js';
import { type Clock, Flag, Mark, type RequestTable } from '../../base/request.js';
import type { Annotating } from '../../policies/policy.js';
import type { Hub } from '../hub.js';
import { type Request, UNMARKED } from '../request.js';
import { BackgroundLimit } from './background-limit.js';
import { kindOf } from './unloaded-latency.js';

/** Urgent requests may pass background work this many times in a row. Then it gets a turn, so that it never starves. */
export const MAX_PASSES = 8;

/** Gives the first `count` of `slots` their default marks: the last that has none is a barrier. */
export function markBatch(marks: Int32Array, slots: readonly number[], count: number): void {
  let mark: Mark = Mark.barrier;
  for (let index = count - 1; index >= 0; index--) {
    if (marks[slots[index]] !== UNMARKED) continue;
    marks[slots[index]] = mark;
    mark = Mark.none;
  }
}

/**
 * Whether an urgent request makes background work give way. Only one that the program has marked does, and never a flush,
 * which gains nothing from a shallow queue. A batch's plain transfer has no `Request`.
 */
export function limitsBackground(request: Request | undefined): boolean {
  return request === undefined || !(request.isUrgentByDefault || isFlush(request.op));
}

/**
 * Decides which of a queue's staged requests go to the device now, and in what order, under a policy that honours
 * annotations. Urgent requests go at once and first. All the others are background work: they keep their order, and
 * while urgent requests are about, those past `BackgroundLimit` are withheld until earlier ones complete.
 */
export class Precedence {
  /** Whether an urgent transfer has been made lately. The scheduler sets it too, for one that has no slot yet. */
  isUrgentAbout = false;
  /** How many requests are withheld. */
  withheld = 0;
  /** The slots of requests that were cancelled before their turn came. They are over, and the queue must deliver them. */
  readonly dropped: number[] = [];

  readonly #hub: Hub;
  readonly #table: RequestTable;
  readonly #marksBatches: boolean;
  readonly #limit: BackgroundLimit;
  /** A ring of the withheld slots, oldest first. */
  readonly #ring: Int32Array;
  readonly #mask: number;
  #head = 0;
  #urgentInFlight = 0;
  #backgroundInFlight = 0;
  /** How many urgent requests have had the kernel's priority since background work last completed. */
  #passes = 0;

  constructor(hub: Hub, depth: number, annotating: Annotating) {
    this.#hub = hub;
    this.#table = hub.table;
    this.#marksBatches = annotating === 'batches';
    this.#limit = new BackgroundLimit(depth);
    this.#ring = new Int32Array(2 ** Math.ceil(Math.log2(depth)));
    this.#mask = this.#ring.length - 1;
  }

  /** Whether a withheld request may go now. */
  get canRelease(): boolean {
    return this.withheld > 0 && this.#backgroundInFlight < this.#limit.depth;
  }

  /** Takes the first `count` of `slots`, which are newly staged. Lists there those to send now, and returns their number. */
  choose(slots: number[], count: number, clock: Clock): number {
    const { marks, flags } = this.#table;
    const limit = this.#limit;
    const ring = this.#ring;
    if (this.#marksBatches) markBatch(marks, slots, count);
    let urgent = 0;
    for (let index = 0; index < count; index++) {
      const slot = slots[index];
      if (marks[slot] !== Mark.urgent) {
        ring[(this.#head + this.withheld++) & this.#mask] = slot;
        continue;
      }
      slots[urgent++] = slot;
      if (limitsBackground(this.#hub.requests[slot])) limit.noteUrgent(clock);
    }
    this.isUrgentAbout = limit.depth < Infinity;
    if (this.isUrgentAbout) limit.pass(this.#backgroundInFlight, clock);

    const total = this.canRelease ? this.#release(slots, urgent, clock) : urgent;
    for (let index = 0; index < urgent; index++) {
      const competes = this.#backgroundInFlight > 0 && this.#passes++ < MAX_PASSES;
      flags[slots[index]] |= competes ? Flag.first | Flag.priority : Flag.first;
    }
    if (urgent > 0 && this.#hub.unsent > 0) this.#hub.needsSorting = true;
    this.#urgentInFlight += urgent;
    return total;
  }

  /** Notes that the policy has delivered the first `count` of `slots`. */
  finished(slots: Int32Array, count: number, clock: Clock): void {
    const { marks } = this.#table;
    let background = count;
    for (let index = 0; this.#urgentInFlight > 0 && index < count; index++) {
      if (marks[slots[index]] !== Mark.urgent) continue;
      this.#urgentInFlight--;
      if (limitsBackground(this.#hub.requests[slots[index]])) this.#limit.noteUrgentDone(clock);
      background--;
    }
    if (this.isUrgentAbout) this.#measure(slots, count, clock);
    this.#backgroundInFlight -= background;
    if (background > 0) this.#passes = 0;
  }

  #measure(slots: Int32Array, count: number, clock: Clock): void {
    const { marks, ops, lengths } = this.#table;
    const limit = this.#limit;
    for (let index = 0; index < count; index++) {
      const slot = slots[index];
      if (marks[slot] === Mark.urgent) continue;
      const request = this.#hub.requests[slot];
      const kind = request
        ? kindOf(request.op, request.length, request.durable)
        : kindOf(ops[slot], lengths[slot], false);
      limit.completed(slot, kind, this.#backgroundInFlight, clock);
    }
    limit.pass(this.#backgroundInFlight, clock);
    this.isUrgentAbout = limit.depth < Infinity;
  }

  /** Lists in `slots`, from the index `first`, the withheld requests that may go. Returns the index after the last. */
  #release(slots: number[], first: number, clock: Clock): number {
    const { marks, flags, results } = this.#table;
    let end = first;
    let hasOthers = false;
    while (this.canRelease) {
      const slot = this.#ring[this.#head];
      this.#head = (this.#head + 1) & this.#mask;
      this.withheld--;
      if (this.#hub.requests[slot]?.error !== undefined) {
        results[slot] = -constants.errno.ECANCELED;
        this.dropped.push(slot);
        continue;
      }
      slots[end++] = slot;
      this.#backgroundInFlight++;
      if (this.isUrgentAbout) this.#limit.sent(slot, clock);
      if (marks[slot] !== Mark.barrier) hasOthers = true;
    }
    for (let index = first; hasOthers && index < end; index++) {
      if (marks[slots[index]] !== Mark.barrier) continue;
      flags[slots[index]] |= Flag.last;
      if (index < end - 1) this.#hub.needsSorting = true;
    }
    return end;
  }
}
