import { ftruncate } from 'node:fs';
import { constants } from 'node:os';
import { promisify } from 'node:util';
import { DESCRIPTORS_CURE, errnoName, errnoText, explain, type Failure, fromSyscall } from '../../base/errors.js';
import { requestLimit } from '../../base/os/sysfs.js';
import type { Backend, Controls, Device } from '../backend.js';
import { describeResult, SPACE_CURES } from '../failures.js';
import { fileCalls, Serving } from './calls.js';
import type { OpenFile } from './handle.js';
import { preallocate } from './preallocate.js';
import { type FileQueue, QueuedFile, type Service } from './queue.js';
import { zoneRule } from './unusable.js';

/** The kernel would split a larger transfer itself, but it would pin all of it within the submitting call. */
const MAX_TRANSFER_BYTES = 8 << 20;
const MAX_ZEROES_BYTES = 2 ** 30;

/** What the thread pool and io_uring answer when they can start no thread. */
const NO_THREAD = [-constants.errno.EAGAIN, -constants.errno.ECANCELED];
const RESIZE_CURES = {
  ...SPACE_CURES,
  EMFILE: DESCRIPTORS_CURE,
  EOPNOTSUPP: 'its file system cannot, so write the range instead',
};

const ENGINES: Readonly<Record<Serving, string>> = {
  [Serving.ring]: 'io_uring',
  [Serving.aio]: 'aio',
  [Serving.threads]: 'threads',
  [Serving.standIn]: 'threads',
  [Serving.sync]: 'sync',
};

function transferLimit({ drive, blockSize, inode }: OpenFile, polling: Device['polling']): number {
  // A transfer that the kernel would split cannot be polled. No other may need more tags than a thread may take.
  const limit = polling === 'device' ? requestLimit(drive.folder ?? '', blockSize) : drive.tags * drive.requestBytes;
  const unit = polling === 'device' ? blockSize : inode.pageBytes;
  return Math.max(1, Math.floor(Math.min(limit, MAX_TRANSFER_BYTES) / unit)) * unit;
}

/** A file or a block device. */
export class FileBackend extends QueuedFile implements Backend {
  readonly device: Device;
  readonly #path: string;

  constructor(path: string, queue: FileQueue, open: OpenFile, service: Service, polling: Device['polling']) {
    super(queue, open, service);
    const { direct, warnings } = service;
    this.#path = path;
    this.device = {
      engine: ENGINES[service.serving],
      polling,
      sizeBytes: open.sizeBytes,
      resizable: !open.isBlockDevice,
      blockSize: open.blockSize,
      direct,
      memoryAlignment: direct ? open.memoryAlignment : 1,
      maxTransferBytes: transferLimit(open, polling),
      maxZeroesBytes: MAX_ZEROES_BYTES,
      origin: { kind: 'descriptor', fd: open.fd },
      inode: open.inode,
      warnings,
    };
  }

  /** They are made when they are asked for, which few disks ever do. */
  get controls(): Controls {
    const path = this.#path;
    const { fd, isBlockDevice } = this.open;
    const failed = (action: string, syscall: string) => (error: unknown) => {
      throw fromSyscall(explain(error, `cannot ${action} ${path}`, RESIZE_CURES), syscall);
    };
    const resizing: Controls = {
      truncate: (size) => promisify(ftruncate)(fd, size).catch(failed('truncate', 'ftruncate')),
      preallocate: (position, length) =>
        preallocate(path, fd, position, length).catch(failed('preallocate', 'fallocate')),
    };
    return { ...(!isBlockDevice && resizing), lock: (exclusive) => this.#lock(exclusive) };
  }

  describe(result: number): Failure | undefined {
    // The kernel sets the size of a removed device to 0, so a write then fails with ENOSPC and a trim with EINVAL. Both
    // are reported as ENODEV, which names the real cause.
    if (this.#hasShrunk()) return describeResult(-constants.errno.ENODEV);
    const isDeviceError = result === -constants.errno.EIO && this.open.isBlockDevice;
    const zones = isDeviceError ? zoneRule('the drive', this.open.drive.folder) : undefined;
    if (zones !== undefined) return { code: 'EIO', cause: `${errnoText(-result)} (${zones.cause})`, cure: zones.cure };
    if (!NO_THREAD.includes(result)) return undefined;
    const cure = 'raise the limit on threads ("ulimit -u", or the cgroup\'s pids.max), and try again';
    return { code: errnoName(-result), cause: 'no thread could be started for it', cure };
  }

  #hasShrunk(): boolean {
    return this.open.isBlockDevice && fileCalls().deviceSize(this.open.fd) < this.device.sizeBytes;
  }

  async #lock(exclusive: boolean): Promise<void> {
    try {
      fileCalls().lock(this.open.fd, exclusive);
    } catch (error) {
      throw fromSyscall(explain(error, `cannot lock ${this.#path}`), 'flock');
    }
    this.open.isLocked = true;
  }
}
