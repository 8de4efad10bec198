import { addon } from '../../base/addon.js';
import type { QueueHandle } from '../native-queue.js';
import type { SqThread } from '../tuning.js';

// These mirror native/file/file_table.h and native/uring/rings.h.
/** How the add-on serves a file. `standIn` is the thread pool where it takes the place of io_uring. */
export const Serving = { ring: 0, aio: 1, threads: 2, standIn: 3, sync: 4 } as const;
export type Serving = (typeof Serving)[keyof typeof Serving];
export const POLLINGS = ['none', 'device', 'hybrid'] as const;
export type UringPolling = (typeof POLLINGS)[number];

/** Indexes of what `readFileFacts` gives: see `FileFacts` in native/file/open.h. */
export const Fact = {
  dev: 0,
  ino: 1,
  rdev: 2,
  mount: 3,
  mode: 4,
  sizeBytes: 5,
  fileBlockBytes: 6,
  knowsAlignment: 7,
  memoryAlignment: 8,
  positionAlignment: 9,
  deviceBlockBytes: 10,
  fileSystem: 11,
  fd: 12,
} as const;

/** Indexes of what `readFileCounts` gives. */
export const Count = {
  wakeups: 0,
  systemCalls: 1,
  helperCpuNs: 2,
  pooled: 3,
  held: 4,
  unregistered: 5,
  unpolled: 6,
  ringless: 7,
  fallbacks: 8,
} as const;

/**
 * What the add-on offers for files and block devices. It owns each open file, which a number names on this thread, and
 * closes those that are left when the thread ends.
 */
interface FileCalls {
  /** Opens a regular file if that cannot block, and otherwise returns -1. */
  openFileNow(path: string, write: boolean, direct: boolean): number;
  /** With `onlyRegular`, it leaves any other kind of file unopened and resolves to -1. */
  openFileLater(path: string, write: boolean, direct: boolean, onlyRegular: boolean): Promise<number>;
  readFileFacts(file: number, facts: BigUint64Array): void;
  readFileCounts(file: number, counts: Float64Array): void;
  /** The number is free at once, and the descriptor is closed off the event loop. */
  closeFile(file: number, unlock: boolean): Promise<void>;
  /** See `Config` in native/uring/rings.h. */
  openFileQueue(
    slots: number,
    entries: number,
    polling: number,
    namespaceId: number,
    polledDepth: number,
    sqThreadCpu?: SqThread['cpu'],
  ): QueueHandle;
  /** Has a queue serve a file. See `FileSettings` and `DriveLimits` in native/file/. */
  adoptFile(
    queue: QueueHandle,
    file: number,
    serving: Serving,
    direct: boolean,
    sleeps: boolean,
    blockShift: number,
    drive: number,
    tags: number,
    requestShift: number,
  ): void;
  /** The flags of preadv2 and pwritev2 for each `Mark`. */
  setRwFlags(file: number, ...flags: readonly number[]): void;
  /** See `FileTuning` in native/file/file.h. */
  tuneFile(file: number, flushesMetadata: boolean, writesMetadata: boolean, keepsPriority: boolean): void;
  /** posix_fadvise on the whole file, with POSIX_FADV_RANDOM or POSIX_FADV_SEQUENTIAL. */
  adviseFile(file: number, isRandom: boolean): void;
  /** The files of a queue that have taken a fallback since the last call. */
  takeFallbacks(queue: QueueHandle): number[];
  /** Has the kernel free the completed requests of a queue's idle rings, which may still hold their files. */
  sweepRings(queue: QueueHandle): void;
  /** Throws unless a ring that polls in this way can be made. */
  probeUring(polling: number): void;
  /** Throws unless a ring with an SQ thread on this CPU can be made. */
  probeSqThread(cpu: SqThread['cpu']): void;
  /** Whether the limit on locked memory has room for any buffer. */
  canRegisterBuffers(): boolean;
  deviceSize(fd: number): number;
  /** flock, which throws EAGAIN where it would wait. */
  lock(fd: number, exclusive: boolean): void;
}

export function fileCalls(): FileCalls {
  return addon<FileCalls>();
}
