/** A task's requests in flight, in columns indexed by slot, and a stack of the free slots. */
export class Slots {
  readonly ops: Int32Array;
  readonly files: Int32Array;
  readonly lengths: Int32Array;
  readonly positions: Float64Array;
  readonly issuedNs: Float64Array;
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
    this.dueNs = new Float64Array(depth).fill(Number.NaN);
    this.free = Int32Array.from({ length: depth }, (_, slot) => slot);
  }

  release(slot: number): void {
    this.free[--this.inFlight] = slot;
  }
}
