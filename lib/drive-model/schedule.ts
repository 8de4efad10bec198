import type { Clock, Wait } from '../base/request.js';
import { RandomStream } from './random.js';
import type { CompletionOrder, DriveSettings } from './settings.js';

/**
 * The requests inside a drive, in the order of their completions, and the wake-ups that a kernel would give for them.
 */
export class Schedule {
  size = 0;
  /** When each slot's request completes. It stays until the slot is used again. */
  readonly dueNs: Float64Array;

  // A sorted ring: completions come nearly in the order of submission, so an insertion seldom moves anything.
  readonly #ring: Int32Array;
  readonly #mask: number;
  readonly #loud: Uint8Array;
  readonly #order: CompletionOrder;
  readonly #random: RandomStream;
  #head = 0;
  #loudCount = 0;

  constructor(depth: number, settings: Pick<DriveSettings, 'order' | 'seed'>) {
    this.dueNs = new Float64Array(depth);
    this.#ring = new Int32Array(2 ** Math.ceil(Math.log2(depth)));
    this.#mask = this.#ring.length - 1;
    this.#loud = new Uint8Array(depth);
    this.#order = settings.order;
    this.#random = new RandomStream(settings.seed, 2);
  }

  /** The time of the next completion; Infinity if nothing is in flight. */
  get nextDueNs(): number {
    return this.size === 0 ? Infinity : this.dueNs[this.#at(0)];
  }

  add(slot: number, loud: boolean, request: { readonly dueNs: number }, clock: Clock): void {
    const dueNs = this.dueNs;
    dueNs[slot] = request.dueNs;
    if (this.#order === 'fifo' && this.size > 0) dueNs[slot] = Math.max(dueNs[slot], dueNs[this.#at(this.size - 1)]);
    let index = this.size++;
    for (; index > 0 && dueNs[this.#at(index - 1)] > dueNs[slot]; index--) this.#put(index, this.#at(index - 1));
    this.#put(index, slot);
    this.#loud[slot] = loud ? 1 : 0;
    if (loud) this.#loudCount++;
    if (this.#order === 'random') this.#tradePlaces(index, clock);
  }

  /** Removes the requests that are complete, lists them in `slots` and returns their number. */
  take(slots: Int32Array, clock: Clock): number {
    let count = 0;
    while (this.size > 0 && this.dueNs[this.#at(0)] <= clock.nowNs) {
      const slot = this.#at(0);
      slots[count++] = slot;
      this.#loudCount -= this.#loud[slot];
      this.#head = (this.#head + 1) & this.#mask;
      this.size--;
    }
    return count;
  }

  /**
   * When a sleep would end. As in a kernel, `wait.count` holds only for a blocking wait with nothing loud in flight.
   */
  wakeAtNs(wait: Wait, blocking: boolean): number {
    if (this.#loudCount > 0) {
      let left = Math.max(1, Math.min(wait.loud, this.#loudCount));
      let index = -1;
      while (left > 0) left -= this.#loud[this.#at(++index)];
      return Math.min(wait.untilNs, this.dueNs[this.#at(index)]);
    }
    if (!blocking || wait.count === 0 || wait.count > this.size) return wait.untilNs;
    return Math.min(wait.untilNs, this.dueNs[this.#at(wait.count - 1)]);
  }

  /** Swaps completion times with another request, which shuffles the order and keeps the rate and the mean latency. */
  #tradePlaces(index: number, clock: Clock): void {
    const otherIndex = Math.floor(this.#random.next() * this.size);
    const slot = this.#at(index);
    const other = this.#at(otherIndex);
    const otherDueNs = this.dueNs[other];
    if (otherDueNs < clock.nowNs) return;
    this.dueNs[other] = this.dueNs[slot];
    this.dueNs[slot] = otherDueNs;
    this.#put(index, other);
    this.#put(otherIndex, slot);
  }

  #at(index: number): number {
    return this.#ring[(this.#head + index) & this.#mask];
  }

  #put(index: number, slot: number): void {
    this.#ring[(this.#head + index) & this.#mask] = slot;
  }
}
