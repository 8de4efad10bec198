/**
 * Named numbers in shared memory. One thread writes them, and another reads them without a message or a system call.
 */
export class SharedCounters<Name extends string = string> {
  readonly layout: CounterLayout<Name>;
  readonly #values: Float64Array;

  /** Makes room for the names that `initial` has. Those are all that it will ever hold. */
  static of<Name extends string>(initial: Readonly<Record<Name, number>>): SharedCounters<Name> {
    const names = Object.keys(initial) as Name[];
    const counters = new SharedCounters({ names, memory: new SharedArrayBuffer(names.length * 8) });
    counters.write(initial);
    return counters;
  }

  constructor(layout: CounterLayout<Name>) {
    this.layout = layout;
    this.#values = new Float64Array(layout.memory);
  }

  write(values: Readonly<Record<Name, number>>): void {
    const { names } = this.layout;
    for (let index = 0; index < names.length; index++) this.#values[index] = values[names[index]];
  }

  read(): Record<Name, number> {
    const entries = this.layout.names.map((name, index) => [name, this.#values[index]]);
    return Object.fromEntries(entries);
  }
}

/** What another thread needs in order to see the same counters. */
export interface CounterLayout<Name extends string = string> {
  readonly names: readonly Name[];
  readonly memory: SharedArrayBuffer;
}
