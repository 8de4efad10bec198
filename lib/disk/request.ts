import type { QpairError } from '../base/errors.js';
import { Op } from '../base/operations.js';
import type { Mark } from '../base/request.js';
import type { BufferLocation } from './memory/buffers.js';
import type { Region, Scratch } from './memory/pool.js';

/** The mark of a request that has no annotation: it is a barrier if it is the last such one of its batch. */
export const UNMARKED = -1;

/** One of the buffers of a request that has several. */
export interface Segment {
  readonly buffer: Uint8Array;
  /** Where it starts within the request. */
  readonly start: number;
  readonly length: number;
  /** Where its memory is, if it is from the pool. The request then holds the region. */
  readonly place: BufferLocation | undefined;
  /** Whether the device uses that memory itself. Otherwise its bytes are copied. */
  readonly isUncopied: boolean;
}

/** One operation on a disk, from its call to its delivery. The objects are reused. */
export class Request {
  op: Op = Op.read;
  // These start as fractions so that V8 keeps them as unboxed doubles from the first use.
  position = 0.5;
  length = 0.5;
  /** The bytes that have been moved. */
  done = 0.5;
  mark: Mark | typeof UNMARKED = UNMARKED;
  /** Whether it is urgent only because it is a blocking call. */
  isUrgentByDefault = false;
  durable = false;
  /** Whether its thread blocks for it. */
  blocking = false;
  /** Whether it is split into parts whatever its length: it has `segments`, or it writes zeroes. */
  composite = false;
  /** Whether a flush has been sent to make it durable. */
  flushed = false;
  /** Whether it is a plain write that the flush of its own group commit will cover. */
  grouped = false;
  /** Whether its `region` holds a copy of the caller's buffers. */
  gathered = false;
  /** How many of the caller's requests it stands for in `stats()`. */
  weight = 1;
  /** The write goes through the page cache of a file that is open for direct I/O. */
  cached = false;
  /**
   * Whether the request's pieces may start and end inside a block. That is so for a write through the page cache, and
   * after a file system with unknown alignment has returned a short count that is not whole blocks.
   */
  unaligned = false;

  /** Where the data is, for a transfer that needs no copy. The request holds the region. */
  region: Region | undefined;
  offset = 0;
  /** The caller's buffer and the memory that the device sees, for a transfer that is copied. */
  buffer: Uint8Array | undefined;
  scratch: Scratch | undefined;
  segments: readonly Segment[] | undefined;

  /** How often its present piece has been sent again. `Retries` sets it once a status has failed the piece for good. */
  retries = 0;
  error: QpairError | undefined;

  /** Lets go of its memory. */
  releaseMemory(): void {
    if (this.region !== undefined) {
      this.region.drop();
      this.region = undefined;
    } else {
      this.#releaseCopy();
    }
  }

  #releaseCopy(): void {
    this.scratch?.drop();
    for (const { place } of this.segments ?? []) place?.region.drop();
    this.scratch = this.buffer = this.segments = undefined;
  }
}
