import { setTimeout } from 'node:timers';
import { codeOf, DESCRIPTORS_CURE, explain, messageOf } from '../../base/errors.js';
import type { Finding } from '../../base/finding.js';
import { attribute } from '../../base/os/sysfs.js';
import type { Wait } from '../../base/request.js';
import { Warnings } from '../../base/warnings.js';
import { FALLBACKS, NativeQueue, type QueueHandle } from '../native-queue.js';
import { fileCalls } from './calls.js';

// In the order of the enums in native/uring/uring_queue.h.
const KINDS = ['file', 'block', 'nvme'] as const;
const POLLINGS = ['none', 'device', 'hybrid'] as const;
const MEMLOCK_CURE = 'raise the memlock limit ("ulimit -l", or Docker\'s "--ulimit memlock=-1")';
/**
 * The warning for each fallback. Entry N belongs to bit N of the `fallbacks` word in the request table's header: see
 * `Fallback` in native/uring/uring_queue.h.
 */
const FALLBACK_WARNINGS: readonly Finding[] = [
  {
    cause:
      'some buffers are not registered with io_uring, which costs CPU: they are over half of the memlock limit, over ' +
      '32 MiB each, or on more than 8 rings of this thread',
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
    cause: "some reads of a file were not polled, as they would have taken over half of the drive's tags",
    cure: 'they end in an interrupt, so lower the depth, or raise queue/nr_requests',
  },
];

/** Once a thread has more open queues than this, those that are idle give up their rings. */
const KEPT_QUEUES = 8;
const IDLE_MS = 1000;
let openQueues = 0;

export type UringPolling = (typeof POLLINGS)[number];

export interface UringOptions {
  readonly fd: number;
  readonly depth: number;
  readonly kind: (typeof KINDS)[number];
  readonly polling: UringPolling;
  readonly direct: boolean;
  /** The unit of direct I/O: a power of two. */
  readonly blockSize: number;
  /** The most requests on a file to poll for at once. By default it is `depth`. */
  readonly polledDepth?: number;
  /** For NVMe passthrough. */
  readonly namespaceId?: number;
}

export class UringQueue extends NativeQueue {
  /** It grows as fallbacks are taken. */
  readonly warnings = new Warnings();
  #fallbacks = 0;
  #used = false;
  #idleTimer: NodeJS.Timeout | undefined;

  constructor(handle: QueueHandle, depth: number) {
    super(handle, depth);
    openQueues++;
    this.#noteFallbacks();
  }

  override enter(submitCount: number, wait: Wait): number {
    const count = super.enter(submitCount, wait);
    if (this.table.header[FALLBACKS] !== this.#fallbacks) this.#noteFallbacks();
    if (openQueues > KEPT_QUEUES) {
      this.#used = true;
      this.#idleTimer ??= setTimeout(() => this.#parkIfIdle(), IDLE_MS).unref();
    }
    return count;
  }

  override async close(): Promise<void> {
    openQueues--;
    clearTimeout(this.#idleTimer);
    await super.close();
  }

  #parkIfIdle(): void {
    if (this.#used) {
      this.#used = false;
      this.#idleTimer?.refresh();
    } else {
      this.#idleTimer = undefined;
      fileCalls().parkUring(this.handle);
    }
  }

  #noteFallbacks(): void {
    const fresh = this.table.header[FALLBACKS] & ~this.#fallbacks;
    this.warnings.add(...FALLBACK_WARNINGS.filter((_, bit) => (fresh & (1 << bit)) !== 0));
    this.#fallbacks |= fresh;
  }
}

export function openUringQueue({ namespaceId = 0, blockSize, ...options }: UringOptions): UringQueue {
  const blockShift = Math.log2(blockSize);
  const { polledDepth = options.depth } = options;
  try {
    const numbers = { kind: KINDS.indexOf(options.kind), polling: POLLINGS.indexOf(options.polling) };
    return new UringQueue(
      fileCalls().openUring({ ...options, ...numbers, namespaceId, blockShift, polledDepth }),
      options.depth,
    );
  } catch (error) {
    throw explain(error, 'cannot make a queue', { EMFILE: DESCRIPTORS_CURE });
  }
}

function blockedBy(): Finding {
  const setting = attribute('/proc/sys/kernel/io_uring_disabled') ?? '0';
  if (setting !== '0') {
    const cause = `io_uring is turned off by kernel.io_uring_disabled=${setting}`;
    return { cause, cure: 'run "sysctl kernel.io_uring_disabled=0"' };
  }
  return {
    cause: 'io_uring is blocked by a seccomp or security profile, as it is by default in Docker',
    cure: 'allow io_uring_setup, io_uring_enter and io_uring_register, or run with "--security-opt seccomp=unconfined"',
  };
}

const usable = new Set<UringPolling>();

/** Why this thread cannot have a ring that polls in this way, with the cure; undefined if it can. */
export function uringObstacle(polling: UringPolling = 'none'): Finding | undefined {
  if (usable.has(polling)) return undefined;
  const calls = fileCalls();
  try {
    calls.probeUring(POLLINGS.indexOf(polling));
    usable.add(polling);
    return undefined;
  } catch (error) {
    switch (codeOf(error)) {
      case 'EPERM':
      case 'EACCES':
        return blockedBy();
      case 'ENOSYS':
        return {
          cause: 'this kernel or sandbox has no io_uring',
          cure: 'use Linux 6.1 or later, with a seccomp profile that allows it',
        };
      case 'EINVAL':
        return polling === 'hybrid' && uringObstacle() === undefined
          ? { cause: 'this kernel lacks hybrid polling', cure: 'use Linux 6.13 or later, or the lhp or pas policy' }
          : { cause: "this kernel's io_uring lacks deferred task work", cure: 'use Linux 6.1 or later' };
      case 'ENOMEM':
        return { cause: 'there is no locked memory left for a ring', cure: MEMLOCK_CURE };
      default:
        return { cause: `no ring could be made (${messageOf(error)})`, cure: 'run "qpair doctor"' };
    }
  }
}
