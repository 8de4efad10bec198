const COLUMNS = 3;

/** What the threads of a run share: a stop flag for each group, and each task's progress. */
export class RunStatus {
  readonly memory: SharedArrayBuffer;
  readonly #progress: Float64Array;
  readonly #stops: Int32Array;

  /** There are never more groups than tasks. */
  static create(tasks: number): RunStatus {
    return new RunStatus(new SharedArrayBuffer(tasks * (COLUMNS + 1) * 8));
  }

  constructor(memory: SharedArrayBuffer) {
    const tasks = memory.byteLength / ((COLUMNS + 1) * 8);
    this.memory = memory;
    this.#progress = new Float64Array(memory, 0, tasks * COLUMNS);
    this.#stops = new Int32Array(memory, this.#progress.byteLength, tasks);
  }

  stop(group: number): void {
    Atomics.store(this.#stops, group, 1);
  }

  stopAll(): void {
    for (const group of this.#stops.keys()) this.stop(group);
  }

  isStopped(group: number): boolean {
    return Atomics.load(this.#stops, group) !== 0;
  }

  post(task: number, ios: number, bytes: number, share: number): void {
    this.#progress[task * COLUMNS] = ios;
    this.#progress[task * COLUMNS + 1] = bytes;
    this.#progress[task * COLUMNS + 2] = share;
  }

  progress(task: number): { ios: number; bytes: number; share: number } {
    const [ios, bytes, share] = this.#progress.subarray(task * COLUMNS);
    return { ios, bytes, share };
  }
}
