import type { RequestTable } from '../../base/request.js';

/**
 * The writes and trims that a session holds back after a lost connection. A caller may have given up on one, by a
 * timeout or an abort, and written the same blocks again, so overlapping ones must reach the drive in the order of
 * their calls. They are therefore sent in rounds: no two requests of a round overlap, and each round completes before
 * the next is sent. Requests that are added after the first round was sent wait for the last round, then go together.
 */
export class HeldChanges {
  readonly #requests: RequestTable;
  #slots: number[] = [];
  /** How many at the front of `#slots` leave in rounds. */
  #ordered = 0;
  #releasing = false;
  /** The slots of the round that the target has. */
  readonly #round = new Set<number>();

  constructor(requests: RequestTable) {
    this.#requests = requests;
  }

  /** How many have not left. */
  get count(): number {
    return this.#slots.length;
  }

  /** True if a new change must be held too. */
  get active(): boolean {
    return this.#slots.length > 0 || this.#round.size > 0;
  }

  /** True if `release` would return any. */
  get ready(): boolean {
    return this.#slots.length > 0 && this.#round.size === 0;
  }

  /** Returns the slots that had not left. */
  clear(): number[] {
    const slots = this.#slots;
    this.#slots = [];
    this.#ordered = 0;
    this.#releasing = false;
    this.#round.clear();
    return slots;
  }

  add(slot: number): void {
    if (!this.active) this.#releasing = false;
    this.#slots.push(slot);
    if (!this.#releasing) this.#ordered++;
  }

  /** Takes out the slots to send next. Call it only when `ready`. */
  release(): number[] {
    this.#releasing = true;
    if (this.#ordered === 0) return this.#slots.splice(0);
    for (const slot of this.#slots.slice(0, this.#ordered)) {
      if (this.#overlapsRound(slot)) break;
      this.#round.add(slot);
    }
    this.#ordered -= this.#round.size;
    return this.#slots.splice(0, this.#round.size);
  }

  /** Takes note that a request has completed. */
  finish(slot: number): void {
    if (this.#round.size > 0) this.#round.delete(slot);
  }

  #overlapsRound(slot: number): boolean {
    const { positions, lengths } = this.#requests;
    const start = positions[slot];
    const end = start + lengths[slot];
    for (const other of this.#round)
      if (positions[other] < end && start < positions[other] + lengths[other]) return true;
    return false;
  }
}
