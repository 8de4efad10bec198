const Column = { ios: 0, bytes: 1, latencyNs: 2, share: 3, elapsedNs: 4, seenNs: 5, isFinished: 6, flow: 7 } as const;
/** A task's row fills a cache line, so that tasks do not slow each other by writing. */
const COLUMNS = 8;
const BYTES_PER_TASK = COLUMNS * 8 + 4;

/** What a task has done since the end of its ramp, as of `elapsedNs` after it. */
export interface TaskProgress {
  readonly ios: number;
  readonly bytes: number;
  /** The sum of the latencies of those I/Os. */
  readonly latencyNs: number;
  /** How much of the task is done, from 0 to 1. */
  readonly share: number;
  /** It is 0 until the ramp has ended. */
  readonly elapsedNs: number;
}

/** What the threads of a run share: a stop flag for each task, and its progress. Tasks are named by their index. */
export class RunStatus {
  readonly memory: SharedArrayBuffer;
  readonly #rows: Float64Array;
  readonly #stops: Int32Array;

  static create(tasks: number): RunStatus {
    const status = new RunStatus(new SharedArrayBuffer(tasks * BYTES_PER_TASK));
    for (let task = 0; task < tasks; task++) status.postFlow(task, Infinity);
    return status;
  }

  constructor(memory: SharedArrayBuffer) {
    const tasks = memory.byteLength / BYTES_PER_TASK;
    this.memory = memory;
    this.#rows = new Float64Array(memory, 0, tasks * COLUMNS);
    this.#stops = new Int32Array(memory, this.#rows.byteLength, tasks);
  }

  /** Stops the tasks from `first` up to `end`, without reading back what they wrote. */
  stop(first: number, end = first + 1): void {
    for (let task = first; task < end; task++) Atomics.store(this.#stops, task, 1);
  }

  stopAll(): void {
    this.stop(0, this.#stops.length);
  }

  isStopped(task: number): boolean {
    return Atomics.load(this.#stops, task) !== 0;
  }

  /** A busy task posts every 10 ms. One that waits for a slow request posts only when that completes. */
  post(task: number, ios: number, bytes: number, latencyNs: number, share: number, elapsedNs: number): void {
    const row = task * COLUMNS;
    this.#rows[row + Column.ios] = ios;
    this.#rows[row + Column.bytes] = bytes;
    this.#rows[row + Column.latencyNs] = latencyNs;
    this.#rows[row + Column.share] = share;
    this.#rows[row + Column.elapsedNs] = elapsedNs;
  }

  progress(task: number): TaskProgress {
    const [ios, bytes, latencyNs, share, elapsedNs] = this.#rows.subarray(task * COLUMNS);
    return { ios, bytes, latencyNs, share, elapsedNs };
  }

  /** A task shows in this way that its thread is not blocked. It does so at least every 100 ms, even when idle. */
  markSeen(task: number, nowNs: number): void {
    this.#rows[task * COLUMNS + Column.seenNs] = nowNs;
  }

  seenNs(task: number): number {
    return this.#rows[task * COLUMNS + Column.seenNs];
  }

  markFinished(task: number): void {
    this.#rows[task * COLUMNS + Column.isFinished] = 1;
  }

  isFinished(task: number): boolean {
    return this.#rows[task * COLUMNS + Column.isFinished] !== 0;
  }

  /** See `Flow`. It is Infinity for a task that is not taking part. */
  postFlow(task: number, progress: number): void {
    this.#rows[task * COLUMNS + Column.flow] = progress;
  }

  flowOf(task: number): number {
    return this.#rows[task * COLUMNS + Column.flow];
  }
}
