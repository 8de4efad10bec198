import { DESCRIPTORS_CURE, explain } from '../../base/errors.js';
import type { Finding } from '../../base/finding.js';
import { type RequestTable, SHARED_SLOTS, type Wait } from '../../base/request.js';
import { afterDelay } from '../../base/timers.js';
import type { Warnings } from '../../base/warnings.js';
import type { BackendStats } from '../backend.js';
import { FALLBACKS, FILE, NativeQueue } from '../native-queue.js';
import type { SqThread } from '../tuning.js';
import { Count, fileCalls, POLLINGS, Serving, type UringPolling } from './calls.js';
import type { OpenFile } from './handle.js';
import { MEMLOCK_CURE } from './uring.js';

/** The warning for each fallback. Entry N belongs to bit N of `Fallback` in native/file/file_table.h. */
const FALLBACK_WARNINGS: readonly Finding[] = [
  {
    cause:
      'some buffers are not registered with io_uring, which costs CPU: they are over half of the memlock limit, or ' +
      'over 32 MiB each',
    cure: `${MEMLOCK_CURE}, or use fewer or smaller ones`,
  },
  {
    cause: 'some requests went to the thread pool, as no ring could be made for them',
    cure: `${MEMLOCK_CURE}, or the limit on open files`,
  },
  { cause: 'this kernel refuses registered buffers for passthrough, which costs CPU', cure: 'use a newer kernel' },
  {
    cause: 'writes to a file are not polled, as its file system can wait for one where nobody could poll',
    cure: 'they end in an interrupt, so use a block device to poll writes',
  },
  {
    cause:
      'no thread could be started to poll for a disk that is left alone, so a truncate or an append beside its reads ' +
      'may stall',
    cure: 'raise the limit on threads ("ulimit -u", or the cgroup\'s pids.max)',
  },
  {
    cause: "some transfers were not polled, as they would have taken over half of the drive's tags",
    cure: 'they end in an interrupt, so lower the depth, or raise queue/nr_requests',
  },
  {
    cause: 'the thread pool takes the requests of promises, as on this file system AIO could stop the event loop',
    cure: 'put the file on ext4 or XFS, such as on a volume of the container',
  },
];

/** The size of a shared ring, and so the most requests that leave in one system call. */
const SHARED_ENTRIES = 1024;
/** The pauses before the sweeps that follow a file's close. */
const SWEEP_DELAYS_MS = [10, 100, 1000];

const counts = new Float64Array(Object.keys(Count).length);
/** By the CPU of their SQ thread. That of `undefined` has no SQ thread, and is the only one outside a benchmark. */
const sharedQueues = new Map<SqThread['cpu'] | undefined, FileQueue>();

export interface OwnQueueOptions {
  readonly slots: number;
  readonly polling: UringPolling;
  /** The most requests on a file to poll for at once. By default it is `slots`. */
  readonly polledDepth?: number;
  /** For NVMe passthrough. */
  readonly namespaceId?: number | undefined;
  readonly sqThread?: SqThread | undefined;
}

/** How a queue is to serve one file. */
export interface Service {
  readonly serving: Serving;
  readonly direct: boolean;
  /** The unit of direct I/O: a power of two. */
  readonly blockSize: number;
  /** Its fallbacks are added here. */
  readonly warnings: Warnings;
}

type Adopted = Pick<OpenFile, 'id' | 'sleeps' | 'drive'>;

/** The add-on's queue for files: the one that the thread's files share, or the one of a disk that needs its own. */
export class FileQueue extends NativeQueue {
  /** By file. */
  readonly warnings: (Warnings | undefined)[] = [];
  readonly sendsCommands: boolean;
  readonly canRegisterBuffers = fileCalls().canRegisterBuffers();
  /** The sweep that is due next. A timer for any other does nothing. */
  #nextSweep: { readonly step: number } | undefined;

  /** It is made at the first call, and lasts as long as the thread. */
  static shared(sqThread?: SqThread): FileQueue {
    const queue = sharedQueues.get(sqThread?.cpu) ?? new FileQueue({ slots: SHARED_SLOTS, polling: 'none', sqThread });
    sharedQueues.set(sqThread?.cpu, queue);
    return queue;
  }

  constructor({ slots, polling, polledDepth = slots, namespaceId = 0, sqThread }: OwnQueueOptions) {
    const entries = slots === SHARED_SLOTS ? SHARED_ENTRIES : slots;
    super(openHandle(slots, entries, POLLINGS.indexOf(polling), namespaceId, polledDepth, sqThread?.cpu), slots);
    this.sendsCommands = namespaceId !== 0;
  }

  /** Has the queue serve a file. It throws if it cannot do so in that way. */
  adopt({ id, sleeps, drive }: Adopted, { serving, direct, blockSize, warnings }: Service): void {
    // A command that finds no tag is handed to a worker, and never sleeps in submission.
    const tags = this.sendsCommands ? 0 : drive.tags;
    const [blockShift, requestShift] = [31 - Math.clz32(blockSize), 31 - Math.clz32(drive.requestBytes)];
    fileCalls().adoptFile(this.handle, id, serving, direct, sleeps, blockShift, drive.number, tags, requestShift);
    this.warnings[id] = warnings;
  }

  /** As `enter`. The call is charged to `file`. */
  enterFor(file: number, submitCount: number, wait: Wait): number {
    const { header } = this.table;
    header[FILE] = file;
    const count = this.enter(submitCount, wait);
    if (header[FALLBACKS] !== 0) this.#noteFallbacks();
    return count;
  }

  armFor(file: number, wait: Wait): number {
    this.table.header[FILE] = file;
    return this.arm(wait);
  }

  /**
   * For the shared queue, after a file on its rings has closed. A kernel worker that was slow to finish can leave the file
   * held until the ring is next entered, and until then it can be neither executed nor unmounted.
   */
  sweepLater(): void {
    if (this.#nextSweep?.step !== 0) this.#scheduleSweep(0);
  }

  #scheduleSweep(step: number): void {
    const sweep = { step };
    this.#nextSweep = sweep;
    afterDelay(() => {
      if (this.#nextSweep !== sweep) return;
      fileCalls().sweepRings(this.handle);
      if (step + 1 < SWEEP_DELAYS_MS.length) this.#scheduleSweep(step + 1);
    }, SWEEP_DELAYS_MS[step]).unref();
  }

  #noteFallbacks(): void {
    for (const file of fileCalls().takeFallbacks(this.handle)) {
      const warnings = this.warnings[file];
      if (warnings === undefined) continue;
      fileCalls().readFileCounts(file, counts);
      warnings.add(...FALLBACK_WARNINGS.filter((_, bit) => (counts[Count.fallbacks] & (1 << bit)) !== 0));
    }
  }
}

const openHandle: ReturnType<typeof fileCalls>['openFileQueue'] = (...settings) => {
  try {
    return fileCalls().openFileQueue(...settings);
  } catch (error) {
    throw explain(error, 'cannot make a queue', { EMFILE: DESCRIPTORS_CURE });
  }
};

/** The part of a backend that is the same for a file, a block device and a namespace: an open file on a queue. */
export class QueuedFile {
  readonly table: RequestTable;
  readonly file: number;
  protected readonly open: OpenFile;
  readonly #queue: FileQueue;
  readonly #serving: Serving;

  /** It throws if the queue cannot serve the file in that way. */
  constructor(queue: FileQueue, open: OpenFile, service: Service) {
    const { serving, warnings } = service;
    queue.adopt(open, service);
    this.table = queue.table;
    this.file = open.id;
    this.open = open;
    this.#queue = queue;
    this.#serving = serving;
    if (serving === Serving.ring && !queue.canRegisterBuffers) warnings.add(FALLBACK_WARNINGS[0]);
  }

  enter(submitCount: number, wait: Wait): number {
    return this.#queue.enterFor(this.file, submitCount, wait);
  }

  arm(wait: Wait): number {
    return this.#queue.armFor(this.file, wait);
  }

  stats(): BackendStats {
    fileCalls().readFileCounts(this.file, counts);
    return {
      wakeups: counts[Count.wakeups],
      systemCalls: counts[Count.systemCalls],
      helperCpuNs: counts[Count.helperCpuNs],
      details: this.#details(),
    };
  }

  /** Takes the file off its queue, and frees a queue that was its own. The file stays open. */
  leaveQueue(): void {
    this.#queue.warnings[this.file] = undefined;
    if (!this.table.isShared) this.#queue.handle.close();
    else if (this.#serving === Serving.ring) this.#queue.sweepLater();
  }

  close(): Promise<void> {
    this.leaveQueue();
    return this.open.close();
  }

  #details(): Record<string, number> {
    const pooledRequests = counts[Count.pooled];
    const heldRequests = counts[Count.held];
    if (this.#serving !== Serving.ring) return { pooledRequests, heldRequests };
    return {
      unregisteredTransfers: counts[Count.unregistered],
      unpolledTransfers: counts[Count.unpolled],
      ringlessRequests: counts[Count.ringless],
      pooledRequests,
      heldRequests,
    };
  }
}
