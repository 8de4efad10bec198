interface Waiting {
  readonly start: () => void;
  next: Waiting | undefined;
}

/** Lets a limited number of tasks run at a time. The others start in the order of their arrival. */
export class TaskGate {
  #room: number;
  #first: Waiting | undefined;
  #last: Waiting | undefined;

  constructor(limit: number) {
    this.#room = limit;
  }

  /** If there is room, `task` starts within this call. */
  async run<T>(task: () => Promise<T>): Promise<T> {
    if (this.#room > 0) this.#room--;
    else await new Promise<void>((start) => this.#append({ start, next: undefined }));
    try {
      return await task();
    } finally {
      const next = this.#first;
      this.#first = next?.next;
      if (next === undefined) this.#room++;
      else next.start();
    }
  }

  #append(waiting: Waiting): void {
    if (this.#first === undefined || this.#last === undefined) this.#first = waiting;
    else this.#last.next = waiting;
    this.#last = waiting;
  }
}
