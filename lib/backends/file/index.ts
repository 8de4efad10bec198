import { ftruncate } from 'node:fs';
import { constants } from 'node:os';
import { promisify } from 'node:util';
import type { Failure } from '../../base/errors.js';
import { DESCRIPTORS_CURE, errnoName, errorOf, explain, fromSyscall, invalid, UNSUPPORTED } from '../../base/errors.js';
import { inContext } from '../../base/finding.js';
import { deviceFolder, requestLimit, wholeDisk } from '../../base/os/sysfs.js';
import type { RequestTable, Wait } from '../../base/request.js';
import { Warnings } from '../../base/warnings.js';
import type { Backend, BackendOptions, BackendStats, Controls, Device } from '../backend.js';
import { describeResult, SPACE_CURES } from '../failures.js';
import { NativeQueue } from '../native-queue.js';
import { fileCalls } from './calls.js';
import { type OpenFile, openFile } from './handle.js';
import { attachPageCache } from './page-cache.js';
import { openRing, pollingFallback } from './polling.js';
import { preallocate } from './preallocate.js';
import { chooseRwFlags } from './rw-flags.js';
import { uringObstacle } from './uring.js';

/** The kernel would split a larger transfer itself, but it would pin all of it within the submitting call. */
const MAX_TRANSFER_BYTES = 8 << 20;

/** What the thread pool and io_uring answer when they can start no thread. */
const NO_THREAD = [-constants.errno.EAGAIN, -constants.errno.ECANCELED];

/** The preadv2 and pwritev2 engine. It alone can carry annotations to a kernel that knows them. */
class ThreadQueue extends NativeQueue {
  readonly #flagsByMark: readonly number[] | undefined;

  constructor(file: OpenFile, depth: number, flagsByMark: readonly number[] | undefined) {
    super(fileCalls().openThreads(file.fd, file.isBlockDevice, depth), depth);
    this.#flagsByMark = flagsByMark;
  }

  override enter(submitCount: number, wait: Wait): number {
    if (this.#flagsByMark !== undefined) {
      const { submissions, marks, rwFlags } = this.table;
      for (const slot of submissions.subarray(0, submitCount)) rwFlags[slot] = this.#flagsByMark[marks[slot]];
    }
    return super.enter(submitCount, wait);
  }
}

type Method = Pick<Device, 'engine' | 'polling' | 'direct'> & { maxTransferBytes?: number };

class FileBackend implements Backend {
  readonly table: RequestTable;
  readonly device: Device;
  readonly controls: Controls;
  readonly #queue: NativeQueue;
  readonly #open: OpenFile;
  #locked = false;

  constructor(path: string, open: OpenFile, queue: NativeQueue, how: Method, warnings: Warnings) {
    const { fd, inode, sizeBytes, blockSize, memoryAlignment } = open;
    warnings.add(...open.warnings);
    const { maxTransferBytes = MAX_TRANSFER_BYTES } = how;
    const origin = { kind: 'descriptor', fd } as const;
    const resizable = !open.isBlockDevice;
    this.device = {
      ...how,
      sizeBytes,
      resizable,
      blockSize,
      memoryAlignment,
      maxTransferBytes,
      origin,
      inode,
      warnings,
    };
    this.table = queue.table;
    this.#queue = queue;
    this.#open = open;

    const cures = { ...SPACE_CURES, EOPNOTSUPP: 'its file system cannot, so write the range instead' };
    const failed = (action: string, syscall: string) => (error: unknown) => {
      throw fromSyscall(explain(error, `cannot ${action} ${path}`, cures), syscall);
    };
    const resizing: Controls = {
      truncate: (size) => promisify(ftruncate)(fd, size).catch(failed('truncate', 'ftruncate')),
      preallocate: (position, length) =>
        preallocate(path, fd, position, length).catch(failed('preallocate', 'fallocate')),
    };
    this.controls = { ...(resizable && resizing), lock: (exclusive) => this.#lock(path, exclusive) };
  }

  enter(submitCount: number, wait: Wait): number {
    return this.#queue.enter(submitCount, wait);
  }

  arm(wait: Wait): number {
    return this.#queue.arm(wait);
  }

  describe(result: number): Failure | undefined {
    // The kernel sets the size of a removed device to 0, so a write then fails with ENOSPC and a trim with EINVAL. Both
    // are reported as ENODEV, which names the real cause.
    if (this.#hasShrunk()) return describeResult(-constants.errno.ENODEV);
    if (!NO_THREAD.includes(result)) return undefined;
    const cure = 'raise the limit on threads ("ulimit -u", or the cgroup\'s pids.max), and try again';
    return { code: errnoName(-result), cause: 'no thread could be started for it', cure };
  }

  stats(): BackendStats {
    return this.#queue.stats();
  }

  async close(): Promise<void> {
    await this.#queue.close();
    try {
      // The kernel frees a closed ring, and with it the file and its lock, only some time later.
      if (this.#locked) fileCalls().unlock(this.#open.fd);
    } finally {
      await this.#open.close();
    }
  }

  #hasShrunk(): boolean {
    return this.#open.isBlockDevice && fileCalls().deviceSize(this.#open.fd) < this.device.sizeBytes;
  }

  async #lock(path: string, exclusive: boolean): Promise<void> {
    try {
      fileCalls().lock(this.#open.fd, exclusive);
    } catch (error) {
      throw fromSyscall(explain(error, `cannot lock ${path}`), 'flock');
    }
    this.#locked = true;
  }
}

async function openQueue(path: string, file: OpenFile, options: BackendOptions): Promise<Backend> {
  const { engine, depth, direct, polling: wish } = options;
  const finish = async (queue: NativeQueue, how: Method, warnings: Warnings) => {
    if (options.write && direct && !file.isBlockDevice) await attachPageCache(path, file.inode, queue);
    return new FileBackend(path, file, queue, how, warnings);
  };
  const rwFlags = engine === 'io_uring' ? undefined : chooseRwFlags(options.rwFlags);
  const threads = engine === 'threads' || rwFlags !== undefined;
  const blocked = threads ? undefined : uringObstacle();
  if (!threads && blocked === undefined) {
    const { fd, blockSize } = file;
    const kind = file.isBlockDevice ? 'block' : 'file';
    const { queue, polling } = await openRing({
      target: path,
      blockPath: path,
      fd,
      kind,
      depth,
      direct,
      blockSize,
      wish,
    });
    // A transfer that the kernel would split cannot be polled.
    const limit = polling === 'device' ? requestLimit(wholeDisk(deviceFolder(path) ?? ''), blockSize) : Infinity;
    const maxTransferBytes = Math.min(limit, MAX_TRANSFER_BYTES);
    return finish(queue, { engine: 'io_uring', polling, direct, maxTransferBytes }, queue.warnings);
  }
  if (engine === 'io_uring' && blocked !== undefined) {
    throw errorOf({ code: UNSUPPORTED, ...blocked }, `cannot open ${path} with the io_uring engine`);
  }
  const warnings = new Warnings();
  if (blocked !== undefined) warnings.add(inContext('a thread pool stands in for io_uring', blocked));
  if (wish !== 'none') {
    const obstacle = blocked ?? { cause: 'the threads engine cannot poll a device', cure: 'use io_uring' };
    warnings.add(pollingFallback(path, wish, obstacle));
  }
  const polling = wish === 'none' ? 'none' : 'ring';
  return finish(new ThreadQueue(file, depth, rwFlags), { engine: 'threads', polling, direct }, warnings);
}

/** A file or a block device: on io_uring, else on the thread pool. */
export async function openBackend(path: string, options: BackendOptions): Promise<Backend> {
  if (options.rwFlags !== undefined && options.engine === 'io_uring') {
    throw invalid('rwFlags travel on preadv2, which the io_uring engine does not use', "set engine: 'threads'");
  }
  const file = await openFile(path, options);
  try {
    return await openQueue(path, file, options);
  } catch (error) {
    await file.abandon();
    throw explain(error, `cannot open ${path}`, { EMFILE: DESCRIPTORS_CURE });
  }
}
