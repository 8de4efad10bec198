import type { PolicyStats } from '../policies/policy.js';

/** A byte position, up to 2^53 - 1. */
export type Position = number | bigint;

/**
 * How soon a completion must wake the thread. `'urgent'`: at once. `'barrier'`: it ends a batch. `'none'`: it can wait
 * for others. The policies `auto` and `cinterrupts` act on it, and let urgent requests pass the others.
 */
export type Annotation = 'urgent' | 'barrier' | 'none';

export interface BlockingOptions {
  /** By default a blocking call and a flush are urgent, the last request of a batch is a barrier, and the rest none. */
  annotation?: Annotation | undefined;
  /** A write completes only once it is on the medium. */
  durable?: boolean | undefined;
}

export interface RequestOptions extends BlockingOptions {
  /**
   * Rejects the request with `ERR_QPAIR_ABORTED`. One that the device already has is not recalled: a write may still
   * land, and a read may still fill a buffer from `allocate()`.
   */
  signal?: AbortSignal | undefined;
  /** A deadline, counted from the call. Past it the request is rejected with `ERR_QPAIR_TIMEOUT`, as by `signal`. */
  timeoutMs?: number | undefined;
}

/** One request of `readMany` or `writeMany`. */
export interface Transfer {
  buffer: Uint8Array;
  position: Position;
}

export interface DiskInfo {
  /** The string given to `open()`. */
  readonly target: string;
  /**
   * The size in bytes. For a file it is the size at `open()`, updated as this disk grows or truncates the file. A write
   * stream's bytes count from the moment that their write calls back.
   */
  readonly size: number;
  /** True for a file, which can grow and be truncated. */
  readonly resizable: boolean;
  /** What the position and length of a direct write, and of a trim on a device, must be multiples of. */
  readonly blockSize: number;
  /** False if I/O goes through the page cache, and needs no alignment. */
  readonly direct: boolean;
  readonly depth: number;
  /** What really moves the data: `io_uring`, `aio`, `threads`, `passthrough`, `vfio`, `tcp`, `sim` or `null`. */
  readonly engine: string;
  readonly policy: string;
  /** What the policy polls: nothing, the completion ring that interrupts fill, or the device itself. */
  readonly polling: 'none' | 'ring' | 'device';
  /** Each automatic fallback taken so far, with its cause and cure. */
  readonly warnings: readonly string[];
}

/** Counts since `open()`, but for `inFlight`, `waiting` and `pool`. */
export interface DiskStats {
  reads: number;
  /** `writeZeroes` counts here, and in `bytesWritten`. */
  writes: number;
  flushes: number;
  trims: number;
  bytesRead: number;
  bytesWritten: number;
  /** Requests that failed, or were aborted, once the device had them. They are not in the counts above. */
  errors: number;
  /** Times that an NVMe command was sent again, because its status allowed that or its namespace had no path. */
  retries: number;
  /** Transfers that were copied, because the buffer was not from `allocate()` or the read was not aligned. */
  copies: number;
  /** Requests that have a slot. Background work among them may be held back for the sake of urgent requests. */
  inFlight: number;
  /**
   * Requests that have no slot yet. They wait for one of the `depth` slots, or for earlier requests that they must
   * follow, as a flush follows writes.
   */
  waiting: number;
  /** Times that requests were handed to the device together. */
  batches: number;
  /** Times that the thread came back from a sleep, or was called by the event loop after waiting in it. */
  wakeups: number;
  /** System calls that the engine made to submit, wait and reap. */
  systemCalls: number;
  /** CPU time of the other threads that qpair started for this disk. */
  helperCpuNs: number;
  /** The memory that all the disks of this thread share: what buffers and requests hold, and what is kept for reuse. */
  pool: { usedBytes: number; freeBytes: number };
  /** The engine's own counters. */
  engine: Record<string, number>;
  /** The policy's own figures. */
  policy: PolicyStats;
}

/**
 * `Buffer<ArrayBuffer>`, which web APIs such as `Response` take. It is spelt so because `Buffer` has no type parameter
 * before TypeScript 5.7, where this is a plain `Buffer`.
 */
export type AllocatedBuffer = ReturnType<typeof Buffer.alloc>;
