/** What a log adds up over one window of time. */
export interface WindowSums<Sums> {
  add(other: Sums): void;
  clear(): void;
}

/**
 * Divides a task's time into windows of one length, and hands over each in turn, even if nothing happened in it. The
 * last one ends with the task. If it would have under half the length, it joins the one before, so that no request is
 * lost and no rate is taken over a moment. For that, each window is held back until the next has ended.
 */
export class LogWindows<Sums extends WindowSums<Sums>> {
  readonly #lengthNs: number;
  readonly #write: (sums: Sums, endNs: number, lengthNs: number) => void;
  #held: Sums;
  #current: Sums;
  /** Where the current window starts, and the one that is held ends. */
  #startNs = 0;

  constructor(lengthNs: number, make: () => Sums, write: (sums: Sums, endNs: number, lengthNs: number) => void) {
    this.#lengthNs = lengthNs;
    this.#write = write;
    this.#held = make();
    this.#current = make();
  }

  /** The sums of the window that holds a time. Times must not go back. */
  at(elapsedNs: number): Sums {
    for (; elapsedNs >= this.#startNs + this.#lengthNs; this.#startNs += this.#lengthNs) {
      const held = this.#held;
      if (this.#startNs > 0) this.#write(held, this.#startNs, this.#lengthNs);
      held.clear();
      this.#held = this.#current;
      this.#current = held;
    }
    return this.#current;
  }

  close(elapsedNs: number): void {
    const last = this.at(elapsedNs);
    let lengthNs = elapsedNs - this.#startNs;
    if (this.#startNs > 0 && lengthNs * 2 < this.#lengthNs) {
      last.add(this.#held);
      lengthNs += this.#lengthNs;
    } else if (this.#startNs > 0) {
      this.#write(this.#held, this.#startNs, this.#lengthNs);
    }
    if (lengthNs > 0) this.#write(last, elapsedNs, lengthNs);
  }
}
