import type { Port } from './sender.js';
import type { Stream } from './stream.js';

/** The longest that an idle thread sleeps before it looks for a stop. */
export const MAX_SLEEP_NS = 100e6;

/** Runs the streams of one thread through one of the library's interfaces. */
export interface Driver {
  /** One for each disk. */
  readonly ports: readonly Port[];
  /** Returns from the driver's own sleeps, which no disk counts. */
  readonly idleWakeups: number;
  run(streams: readonly Stream[]): Promise<void>;
}

/** The requests that have completed together, on the way back to their streams. */
export class Completions {
  readonly #streams: readonly Stream[];
  /** The stream of each slot. */
  readonly #owners: readonly Stream[];
  readonly slots: Int32Array;
  readonly results: Int32Array;

  constructor(streams: readonly Stream[]) {
    this.#streams = streams;
    this.#owners = streams.flatMap((stream) => new Array<Stream>(stream.depth).fill(stream));
    this.slots = new Int32Array(this.#owners.length);
    this.results = new Int32Array(this.#owners.length);
  }

  reject(slot: number, error: unknown): void {
    const stream = this.#owners[slot];
    stream.reject(slot - stream.firstSlot, error);
  }

  /** Hands over the first `count` of `slots`. */
  deliver(count: number): void {
    const { slots, results } = this;
    if (this.#streams.length === 1) {
      this.#streams[0].completeAll(slots, results, count);
      return;
    }
    for (let index = 0; index < count; index++) {
      const stream = this.#owners[slots[index]];
      stream.complete(slots[index] - stream.firstSlot, results[index]);
    }
  }
}
