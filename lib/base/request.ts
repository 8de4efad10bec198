// The types and constants that the disk, its policy and its backend share. native/queue/table.h mirrors the numbers and
// the memory layout.
import type { OpColumn } from './operations.js';

/** A request's annotation, as a number. */
export const Mark = { none: 0, urgent: 1, barrier: 2 } as const;
export type Mark = (typeof Mark)[keyof typeof Mark];

/** Bits of `RequestTable.flags`. */
export const Flag = {
  /** The write completes only once it is on the medium. */
  durable: 1,
  /** Its completion does not wake the thread: it is found by a look, a poll or a wait for a count. */
  quiet: 2,
  /** The write goes through the page cache of a file that is open for direct I/O, and so needs no alignment. */
  cached: 4,
  /** Its thread is about to block for it, and so the submission itself may block. */
  blocking: 8,
  /** It reaches the device before the other requests of its submission, or after them. */
  first: 256,
  last: 512,
  // Only the queue for files knows the rest.
  /** The transfer starts at the descriptor's current position, and moves it. */
  atCursor: 16,
  /** The flush is `fsync`, and not `fdatasync`. */
  withMetadata: 32,
  /** The read's buffer describes a call such as `open`, and receives its results. See native/file/call.h. */
  call: 64,
  /** The pool makes the write after the file's earlier ones that have this flag, and resumes it if it comes up short. */
  ordered: 128,
  /** The kernel's I/O scheduler is asked to serve the transfer before others, where the process may ask that. */
  priority: 1024,
} as const;

export const WaitMode = {
  /** Look once, and do not wait. */
  look: 0,
  /** Spin until a request completes, or until `untilNs`. */
  poll: 1,
  /** Give up the CPU until `loud`, `count` or `untilNs` is reached, then look once. */
  sleep: 2,
} as const;
export type WaitMode = (typeof WaitMode)[keyof typeof WaitMode];

/** The time, in an object: V8 would allocate a box for a bare double at each call. */
export interface Clock {
  readonly nowNs: number;
}

/** What a policy wants of the device for its quiet requests. */
export type PollingWish =
  /** No polling: quiet requests complete by interrupt, and only the thread's wake-up is saved. */
  | 'none'
  /** Poll the device where it can be polled, so that they raise no interrupt. Elsewhere it is as `'none'`. */
  | 'quiet'
  /** Poll the device where it can be polled, else the completion ring. */
  | 'auto'
  /** Poll the device, or fail with the cause and the cure. */
  | 'device'
  /** The kernel's hybrid polling, or fail with the cause and the cure. */
  | 'hybrid';

/** Whether a wish allows no fallback. */
export function insistsOnPolling(wish: PollingWish): boolean {
  return wish === 'device' || wish === 'hybrid';
}

/** What `info.polling` is for a wish that the device cannot grant. */
export function pollingWithoutDevice(wish: PollingWish): 'none' | 'ring' {
  return wish === 'none' || wish === 'quiet' ? 'none' : 'ring';
}

/** How to wait next: a policy fills it in and a backend carries it out. Any wait may end early. */
export class Wait implements Clock {
  /** When the queue was last looked at, or when the requests being submitted left. */
  nowNs = 0;
  mode: WaitMode = WaitMode.look;
  /** A sleep ends when this many requests that are not quiet have completed. */
  loud = 1;
  /**
   * A sleep ends when this many requests of either kind have completed; 0 for no such limit. It is a hint, which a
   * kernel can honour only in a blocking wait with nothing loud in flight: always set `untilNs` with it.
   */
  count = 0;
  /** When to stop waiting; Infinity for never. */
  untilNs = Infinity;
}

/** The largest `depth`. */
export const MAX_DEPTH = 4096;
/** The slots of a table that many files share. Only those that are used take memory. */
export const SHARED_SLOTS = 1_000_000;

const HEADER_DOUBLES = 16;
const INT_COLUMNS = 10;

/** Requests and completions, in columns indexed by slot. A backend reads a slot's request only as it submits it. */
export class RequestTable {
  readonly depth: number;
  /** Arguments and results of a native queue's call. */
  readonly header: Float64Array;
  /** In bytes. For a transfer it and the length are aligned, not zero, and within the device's limits. */
  readonly positions: Float64Array;
  readonly lengths: Int32Array;
  /** The data of a read or write lies at `offsets[slot]` in the arena `arenas[slot]`. */
  readonly arenas: Int32Array;
  /** For `Op.writeZeroes` it is the whole MiB up to the end of the caller's range, which must fit in a file system. */
  readonly offsets: Int32Array;
  readonly ops: OpColumn;
  readonly flags: Int32Array;
  readonly marks: Int32Array;
  /** The `Backend.file` that a request is for. */
  readonly files: Int32Array;
  /** The bytes that the request covered, 0 for a flush, or a failure: minus an errno, or `statusResult(status)`. */
  readonly results: Int32Array;
  /** Lists of slots, and so not indexed by slot. */
  readonly submissions: Int32Array;
  readonly completions: Int32Array;

  static sizeBytes(depth: number): number {
    return (HEADER_DOUBLES + depth) * 8 + INT_COLUMNS * depth * 4;
  }

  constructor(depth: number, memory: ArrayBufferLike = new ArrayBuffer(RequestTable.sizeBytes(depth))) {
    const column = (index: number) => new Int32Array(memory, (HEADER_DOUBLES + depth) * 8 + index * depth * 4, depth);
    this.depth = depth;
    this.header = new Float64Array(memory, 0, HEADER_DOUBLES);
    this.positions = new Float64Array(memory, HEADER_DOUBLES * 8, depth);
    this.lengths = column(0);
    this.arenas = column(1);
    this.offsets = column(2);
    this.ops = column(3) as OpColumn;
    this.flags = column(4);
    this.marks = column(5);
    this.files = column(6);
    this.results = column(7);
    this.submissions = column(8);
    this.completions = column(9);
  }

  /** Whether any number of backends may use it. */
  get isShared(): boolean {
    return this.depth === SHARED_SLOTS;
  }

  /** Takes over the request that a slot of another table holds. */
  copyRequest(from: RequestTable, slot: number): void {
    this.positions[slot] = from.positions[slot];
    this.lengths[slot] = from.lengths[slot];
    this.arenas[slot] = from.arenas[slot];
    this.offsets[slot] = from.offsets[slot];
    this.ops[slot] = from.ops[slot];
    this.flags[slot] = from.flags[slot];
    this.marks[slot] = from.marks[slot];
  }
}

const STATUS_BASE = 0x10000;

/** The result of a request that failed with an NVMe status (15 bits, without the phase bit). */
export function statusResult(status: number): number {
  return -(STATUS_BASE + status);
}

/** The NVMe status in a failed request's result; undefined if it holds something else. */
export function statusOf(result: number): number | undefined {
  return -result >= STATUS_BASE && -result < 2 * STATUS_BASE ? -result - STATUS_BASE : undefined;
}
