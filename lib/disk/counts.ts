import { OP_NAMES } from '../base/operations.js';
import type { Request } from './request.js';

/** A zero for each operation, in an array that V8 already keeps as unboxed doubles. */
const NO_COUNTS = OP_NAMES.map(() => 0.5).fill(0);

/** The counts that a queue keeps for `stats()`. */
export class QueueCounts {
  /** By `Op`. */
  readonly requests = NO_COUNTS.slice();
  readonly bytes = NO_COUNTS.slice();
  errors = 0;
  copies = 0;
  batches = 0;
  /** The wake-ups that the backend cannot count: those from the event loop, and those in `Batch.waitAny`. */
  wakeups = 0;

  /** Counts a request that is over. */
  add(request: Request): void {
    if (request.scratch !== undefined || request.gathered) this.copies++;
    if (request.error === undefined) {
      this.requests[request.op] += request.weight;
      this.bytes[request.op] += request.done;
    } else {
      this.errors += request.weight;
    }
  }
}
