/** The requests between submission and delivery. Each passes through once, whatever the order of completions. */
export class Backlog {
  /** Requests that the device still has. */
  inFlight = 0;
  /** Completions that wait for the next wake-up, apart from the urgent ones. */
  heldCount = 0;
  urgentCount = 0;

  readonly #held: Int32Array;
  readonly #urgent: Int32Array;
  // A ring, in order of submission, of the requests in flight and of the strict barriers that wait for them.
  // The entry after the last slot is its head.
  readonly #head: number;
  readonly #next: Int32Array;
  readonly #previous: Int32Array;
  readonly #parked: Uint8Array;

  constructor(depth: number) {
    this.#held = new Int32Array(depth);
    this.#urgent = new Int32Array(depth);
    this.#head = depth;
    this.#next = new Int32Array(depth + 1).fill(depth);
    this.#previous = new Int32Array(depth + 1).fill(depth);
    this.#parked = new Uint8Array(depth + 1);
  }

  /** The slot of the oldest request in flight. There must be one. */
  get oldest(): number {
    return this.#next[this.#head];
  }

  submit(slot: number): void {
    const last = this.#previous[this.#head];
    this.#next[last] = slot;
    this.#previous[slot] = last;
    this.#next[slot] = this.#head;
    this.#previous[this.#head] = slot;
    this.inFlight++;
  }

  hold(slot: number): void {
    this.inFlight--;
    this.#unlink(slot);
    this.#held[this.heldCount++] = slot;
  }

  holdUrgent(slot: number): void {
    this.inFlight--;
    this.#unlink(slot);
    this.#urgent[this.urgentCount++] = slot;
  }

  /** Sets a completed strict barrier aside, for `releaseBarriers`. */
  park(slot: number): void {
    this.inFlight--;
    this.#parked[slot] = 1;
  }

  /**
   * Moves each parked barrier whose earlier requests have all completed to the end of the held completions, so that it
   * is delivered after them. Returns true if it moved any.
   */
  releaseBarriers(): boolean {
    const before = this.heldCount;
    for (let slot = this.#next[this.#head]; this.#parked[slot] === 1; slot = this.#next[this.#head]) {
      this.#parked[slot] = 0;
      this.#unlink(slot);
      this.#held[this.heldCount++] = slot;
    }
    return this.heldCount > before;
  }

  /** Moves the urgent completions to `slots`, and returns their number. */
  takeUrgent(slots: Int32Array): number {
    const count = this.urgentCount;
    for (let index = 0; index < count; index++) slots[index] = this.#urgent[index];
    this.urgentCount = 0;
    return count;
  }

  /** Moves all completions to `slots`, the urgent ones first, and returns their number. */
  takeAll(slots: Int32Array): number {
    let count = this.takeUrgent(slots);
    for (let index = 0; index < this.heldCount; index++) slots[count++] = this.#held[index];
    this.heldCount = 0;
    return count;
  }

  #unlink(slot: number): void {
    this.#next[this.#previous[slot]] = this.#next[slot];
    this.#previous[this.#next[slot]] = this.#previous[slot];
  }
}
