import type { DataOp } from '../base/operations.js';
import { fillsBuffer } from '../base/operations.js';

const SIZES = 8;
const SMALLEST_BYTES = 512;
export const BUCKETS = 2 * SIZES;

/** Reads and writes each have a bucket for 512 B, 1 KiB … 32 KiB, and 64 KiB or more. */
export function bucketIndex(op: DataOp, lengthBytes: number): number {
  const size = Math.clz32(SMALLEST_BYTES) - Math.clz32(lengthBytes);
  return (fillsBuffer(op) ? 0 : SIZES) + (size < 0 ? 0 : size < SIZES ? size : SIZES - 1);
}

/** Requests of one direction and size class, which share a sleep. A policy extends it with what it learns from. */
export class Bucket {
  sleepNs = 0;
  /** Rises each time that `sleepNs` is set from a result. */
  version = 0;
  ios = 0;
  overs = 0;
  /** The last request to go to sleep. */
  latest: Sleeper<this> = new Sleeper(this);

  stats(index: number) {
    const { ios, overs } = this;
    const sizeBytes = SMALLEST_BYTES << (index % SIZES);
    return { op: index < SIZES ? 'read' : 'write', sizeBytes, sleepNs: Math.round(this.sleepNs), ios, overs };
  }
}

export const State = {
  /** No request, or one whose completion wakes the thread. */
  none: 0,
  /** No look has yet found its sleep at an end. */
  asleep: 1,
  /** Polled for, after its sleep. */
  woken: 2,
  /** Polled for from the start. */
  polled: 3,
} as const;
type State = (typeof State)[keyof typeof State];

/** The request in one slot. While it sleeps, it is a link in a list that is sorted by `wakeNs`. */
export class Sleeper<B> {
  state: State = State.none;
  bucket: B;
  /** The bucket's `version` as it went to sleep. */
  version = 0;
  submittedNs = -Infinity;
  wakeNs = -Infinity;
  earlier: Sleeper<B> = this;
  later: Sleeper<B> = this;

  constructor(bucket: B) {
    this.bucket = bucket;
  }

  /**
   * Inserts this sleeper into the sorted list, searching from `near`, so it is fast if `near` wakes at about the same
   * time. The list's two sentinels have infinite times, which ends the search.
   */
  link(near: Sleeper<B>): void {
    let earlier = near;
    while (earlier.wakeNs > this.wakeNs) earlier = earlier.earlier;
    while (earlier.later.wakeNs <= this.wakeNs) earlier = earlier.later;
    this.earlier = earlier;
    this.later = earlier.later;
    this.later.earlier = this;
    earlier.later = this;
  }

  unlink(): void {
    this.earlier.later = this.later;
    this.later.earlier = this.earlier;
  }
}
