import type { RequestExtent } from './sender.js';

/** A task's requests in flight, in columns indexed by slot, and a stack of the free slots. */
export class Slots {
  readonly ops: Int32Array;
  readonly files: Int32Array;
  readonly lengths: Int32Array;
  readonly positions: Float64Array;
  readonly issuedNs: Float64Array;
  /** When the call that submitted it returned. It is set only for a job that times submission. */
  readonly submittedNs: Float64Array;
  /** For a read that is to be verified, its place among those, from 1. It is 0 for any other request. */
  readonly checks: Float64Array;
  /** NaN for a request with no schedule. */
  readonly dueNs: Float64Array;
  inFlight = 0;
  /** The free slots are those from index `inFlight` on. */
  readonly free: Int32Array;

  constructor(depth: number) {
    this.ops = new Int32Array(depth);
    this.files = new Int32Array(depth);
    this.lengths = new Int32Array(depth);
    this.positions = new Float64Array(depth);
    this.issuedNs = new Float64Array(depth);
    this.submittedNs = new Float64Array(depth);
    this.checks = new Float64Array(depth);
    this.dueNs = new Float64Array(depth).fill(Number.NaN);
    this.free = Int32Array.from({ length: depth }, (_, slot) => slot);
  }

  release(slot: number): void {
    this.free[--this.inFlight] = slot;
  }

  /** Whether a request in flight touches any of these bytes. */
  overlaps({ file, position, length }: RequestExtent): boolean {
    const { files, positions, lengths, free, inFlight } = this;
    for (let slot = 0; slot < files.length; slot++) {
      const touches = positions[slot] < position + length && position < positions[slot] + lengths[slot];
      if (touches && files[slot] === file && !free.includes(slot, inFlight)) return true;
    }
    return false;
  }
}
