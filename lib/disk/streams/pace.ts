import { DEFAULT_DEPTH, DEFAULT_REQUEST_BYTES } from './shared.js';

/** How far a read stream reads ahead. It may always have one request. */
export interface Pace {
  readonly chunkBytes: number;
  /** How long the reader may take no chunk before the read-ahead is given up; undefined for ever. */
  readonly stallMs: number | undefined;
  allowsMore(requests: number): boolean;
  requested(bytes: number): void;
  delivered(bytes: number): void;
  /** The stream has given up all that it had read ahead. */
  reset(): void;
}

/** Reads ahead by a fixed chunk size and depth. It is used when the program sets `highWaterMark` or `depth`. */
export class FixedPace implements Pace {
  readonly chunkBytes: number;
  readonly stallMs = undefined;
  readonly #depth: number;

  constructor(chunkBytes = DEFAULT_REQUEST_BYTES, depth = DEFAULT_DEPTH) {
    this.chunkBytes = chunkBytes;
    this.#depth = depth;
  }

  allowsMore(requests: number): boolean {
    return requests < this.#depth;
  }

  requested(): void {}
  delivered(): void {}
  reset(): void {}
}

const FIRST_CHUNK_BYTES = 64 << 10;
const FIRST_WINDOW_BYTES = 256 << 10;
const FULL_WINDOW_BYTES = DEFAULT_DEPTH * DEFAULT_REQUEST_BYTES;
/** A reader that takes this much with no stall is doing more than fill a socket's buffers. */
const STEADY_BYTES = 8 << 20;
/**
 * The limit on the read-ahead of all of a thread's adaptive streams together. Many streams keep a drive busy even if
 * each reads little ahead, so memory need not grow with their number.
 */
const THREAD_BYTES = 4 << 20;
let threadAheadBytes = 0;

/**
 * Starts with the chunks of `node:fs`, speeds up for a reader that keeps pace, and holds nothing for one that stalls.
 */
export class AdaptivePace implements Pace {
  readonly stallMs = 100;
  #aheadBytes = 0;
  /** What the reader has taken since it last stalled. */
  #runBytes = 0;
  #hasStalled = false;

  get chunkBytes(): number {
    const steady = this.#runBytes >= STEADY_BYTES && threadAheadBytes + DEFAULT_REQUEST_BYTES < THREAD_BYTES;
    return steady ? DEFAULT_REQUEST_BYTES : FIRST_CHUNK_BYTES;
  }

  allowsMore(): boolean {
    // A reader that has stalled will do so again, so it may waste no more than a quarter of what it took.
    const windowBytes = this.#hasStalled ? this.#runBytes / 4 : FIRST_WINDOW_BYTES + this.#runBytes;
    return this.#aheadBytes < Math.min(windowBytes, FULL_WINDOW_BYTES) && threadAheadBytes < THREAD_BYTES;
  }

  requested(bytes: number): void {
    this.#aheadBytes += bytes;
    threadAheadBytes += bytes;
  }

  delivered(bytes: number): void {
    this.requested(-bytes);
    this.#runBytes += bytes;
  }

  reset(): void {
    this.requested(-this.#aheadBytes);
    this.#runBytes = 0;
    this.#hasStalled = true;
  }
}
