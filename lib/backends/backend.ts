import type { Failure } from '../base/errors.js';
import type { Origin } from '../base/os/origin.js';
import type { PollingWish, RequestTable, Wait } from '../base/request.js';
import type { Warnings } from '../base/warnings.js';
import type { Admin } from '../nvme/admin.js';
import type { RwFlagBits } from './file/rw-flags.js';
import type { KernelTuning } from './tuning.js';

/** The values of `open()`'s option `engine`. */
export const ENGINE_NAMES = ['auto', 'io_uring', 'aio', 'threads'] as const;
export type EngineName = (typeof ENGINE_NAMES)[number];

/**
 * What a benchmark's `ioengine` asks for, where the target allows it. With the last two, each request is a blocking
 * call on the disk's own thread, and only with the last does it carry the flags of its annotation.
 */
export type EngineWish = 'aio' | 'sync' | 'sync with flags';

/** The options of `open()` that concern a backend, checked and with defaults filled in. */
export interface BackendOptions {
  readonly write: boolean;
  readonly create: boolean;
  readonly direct: boolean;
  /** The most pieces that it will be given at once. A table of its own has this many slots. */
  readonly depth: number;
  readonly engine: EngineName;
  readonly engineWish?: EngineWish | undefined;
  readonly tuning?: KernelTuning | undefined;
  readonly polling: PollingWish;
  /** See `PolicyChoice.isAlwaysQuiet`. */
  readonly isAlwaysQuiet?: boolean | undefined;
  readonly rwFlags?: RwFlagBits | undefined;
}

export interface Device {
  readonly engine: string;
  readonly polling: 'none' | 'ring' | 'device';
  readonly sizeBytes: number;
  /** True for a regular file. Any other device has a fixed size, past which no request reaches it. */
  readonly resizable?: boolean;
  /** The unit of direct I/O and of a trim: a power of two. */
  readonly blockSize: number;
  /** True if the position and length of a transfer must be multiples of `blockSize`. */
  readonly direct: boolean;
  /** What a buffer's address must be a multiple of: a power of two, up to 4096. */
  readonly memoryAlignment: number;
  /** The largest read or write to put in the table: a multiple of `blockSize`, up to 1 GiB. */
  readonly maxTransferBytes: number;
  /** The same for `Op.writeZeroes`. It is 0 if the device has no such operation, and zeroes must be written. */
  readonly maxZeroesBytes: number;
  /** No read or write in the table crosses a multiple of this, which is a power of two from `blockSize` to 1 GiB. */
  readonly boundaryBytes?: number | undefined;
  /**
   * `ControllerIdentity.retryDelaysMs`, for a backend whose results can be NVMe statuses. The backend reports each
   * status whole, with its retry bits, and the disk sends the request again if the status allows it.
   */
  readonly retryDelaysMs?: readonly number[] | undefined;
  /**
   * Set by a backend that does not itself wait for a lost path. The disk then retries a path-related status for this
   * long, or until `describe` gives it the code ENODEV.
   */
  readonly pathTimeoutMs?: number | undefined;
  /** What was really opened. An emulated device has none. */
  readonly origin?: Origin | undefined;
  /** Each automatic fallback taken. The backend and the disk may add to it later. */
  readonly warnings: Warnings;
  /** Set for a file or a block device, which the kernel may cache and which other disks may have open too. */
  readonly inode?: Inode | undefined;
}

export interface Inode {
  /** The same for every path that leads to it. */
  readonly identity: bigint;
  /** The unit in which the page cache writes it back: a power of two, and a multiple of the block size. */
  readonly pageBytes: number;
  /** False if the block size is a guess, as on FUSE. A transfer may then stop inside a block before the file's end. */
  readonly knowsAlignment: boolean;
}

/**
 * The rare calls that not every kind of target has. Each is asynchronous, and takes and gives only plain data, so that
 * a side core can forward whichever there are without knowing them.
 */
export interface Controls {
  /** A device that is `resizable` has these two. */
  truncate?(sizeBytes: number): Promise<void>;
  preallocate?(position: number, length: number): Promise<void>;
  /** Takes an advisory lock until `close()`, or rejects with EAGAIN. */
  lock?(exclusive: boolean): Promise<void>;
}

/** Counters that only rise. */
export interface BackendStats {
  /** Blocking waits in which the thread really gave up the CPU. */
  wakeups: number;
  /** System calls made to submit, wait and reap. */
  systemCalls: number;
  /** CPU time of the threads that the backend started. */
  helperCpuNs: number;
  /** Whatever else this backend counts. */
  details?: Record<string, number>;
}

/**
 * The way to one device, on one thread. It moves requests and waits as it is told, and decides nothing about waiting.
 * The disk checks, aligns, splits and resumes requests before they get here.
 *
 * Backends that have the same `table` share a queue. `enter` and `arm` of any of them then serve the requests of all.
 */
export interface Backend {
  readonly table: RequestTable;
  /** What its requests have in `table.files`, if its queue can serve files. */
  readonly file?: number | undefined;
  readonly device: Device;
  readonly controls?: Controls;
  /** The admin queue, where the backend drives an NVMe controller itself. */
  readonly admin?: Admin | undefined;

  /**
   * Submits the first `submitCount` slots of `table.submissions`, waits as `wait` says, and looks at the queue.
   * Lists the finished slots in `table.completions`, sets their results and `wait.nowNs`, and returns their number.
   * It never throws: every request completes, with a failure if need be. It must make progress without the event loop,
   * and must not block in `WaitMode.look` but for a request that has `Flag.blocking`.
   */
  enter(submitCount: number, wait: Wait): number;

  /**
   * Prepares for a sleep that the caller will take, in the event loop or beside other disks. Returns a descriptor that
   * becomes readable when the sleep should end, `NO_DESCRIPTOR`, or `READY` if the queue should be looked at now.
   * A backend with a timer of its own brings `wait.untilNs` forward. The descriptor lives until `close()`.
   */
  arm(wait: Wait): number;

  /** Explains a failed result, if this backend can do so better than `describeResult`. */
  describe?(result: number): Failure | undefined;

  /** It makes no system call. Its `details` have the same keys every time. */
  stats(): BackendStats;

  /** Called once, with nothing in flight. */
  close(): Promise<void>;
}

export const NO_DESCRIPTOR = -1;
export const READY = -2;
