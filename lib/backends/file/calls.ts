import { addon } from '../../base/addon.js';
import type { QueueHandle } from '../native-queue.js';

/** What the add-on offers for files and block devices. A queue works on its own copy of `fd`. */
interface FileCalls {
  /** Undefined if the file system does not say. Both are 0 if the file has no direct I/O. */
  directAlignment(fd: number): { memory: number; position: number } | undefined;
  deviceSize(fd: number): number;
  deviceBlockSize(fd: number): number;
  /** flock, which throws EAGAIN where it would wait. */
  lock(fd: number, exclusive: boolean): void;
  unlock(fd: number): void;
  openThreads(fd: number, blockDevice: boolean, depth: number): QueueHandle;
  openUring(config: {
    fd: number;
    depth: number;
    kind: number;
    polling: number;
    direct: boolean;
    namespaceId: number;
    blockShift: number;
    polledDepth: number;
  }): QueueHandle;
  /** Gives a new queue the descriptor for its writes that have `Flag.cached`. See `CachedFile` in pool.h. */
  setCachedFile(handle: QueueHandle, fd: number, hasBarrier: boolean): void;
  /** Frees the rings of an idle queue. Its next request makes them again. */
  parkUring(handle: QueueHandle): void;
  /** Throws unless a ring that polls in this way can be made. */
  probeUring(polling: number): void;
}

export function fileCalls(): FileCalls {
  return addon<FileCalls>();
}
