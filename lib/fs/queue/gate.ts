import { atExit, isExiting } from './exit.js';

interface Waiting {
  readonly share: number;
  readonly start: () => void;
  next: Waiting | undefined;
}

/** Runs tasks that each take a share of some capacity. They start in the order of their arrival. */
export class TaskGate {
  readonly #capacity: number;
  #taken = 0;
  #first: Waiting | undefined;
  #last: Waiting | undefined;
  /** It is set while a task waits. */
  #duty: (() => void) | undefined;

  constructor(capacity: number) {
    this.#capacity = capacity;
  }

  get isIdle(): boolean {
    return this.#taken === 0;
  }

  /** If there is room, `task` starts within this call. A share of more than the capacity has the gate to itself. */
  run<T>(share: number, task: () => Promise<T>): Promise<T> {
    if (isExiting) this.#admit();
    if (this.#first === undefined && this.#fits(share)) return this.#start(share, task);
    return new Promise((resolve) => {
      const waiting = { share, start: () => resolve(this.#start(share, task)), next: undefined };
      if (this.#first === undefined || this.#last === undefined) this.#first = waiting;
      else this.#last.next = waiting;
      this.#last = waiting;
      this.#duty ??= () => this.#admit();
      atExit.waiting.add(this.#duty);
    });
  }

  #fits(share: number): boolean {
    return this.#taken === 0 || this.#taken + share <= this.#capacity || isExiting;
  }

  async #start<T>(share: number, task: () => Promise<T>): Promise<T> {
    this.#taken += share;
    try {
      return await task();
    } finally {
      this.#taken -= share;
      this.#admit();
    }
  }

  #admit(): void {
    for (let first = this.#first; first !== undefined && this.#fits(first.share); first = this.#first) {
      this.#first = first.next;
      first.start();
    }
    if (this.#first !== undefined || this.#duty === undefined) return;
    atExit.waiting.delete(this.#duty);
    this.#last = this.#duty = undefined;
  }
}
