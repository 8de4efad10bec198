import type { Backend, BackendStats, Controls } from '../backends/backend.js';
import { codeOf, explain, fromSyscall, invalid, QpairError, unsupported } from '../base/errors.js';
import { byOp, OP_NAMES, Op } from '../base/operations.js';
import { origins } from '../base/os/origin.js';
import { delay, uptimeMs } from '../base/timers.js';
import type { Annotating, Policy } from '../policies/policy.js';
import { Checker } from './checker.js';
import { stopWatching } from './lease.js';
import { poolStats } from './memory/pool.js';
import { Queue } from './queue.js';
import { Scheduler } from './scheduling/scheduler.js';
import type { DiskInfo, DiskStats } from './types.js';

const LOCK_RETRY_MS = 5;
/** The key of `stats()` that counts each operation. */
const COUNTER_NAMES = byOp({
  read: 'reads',
  write: 'writes',
  flush: 'flushes',
  trim: 'trims',
  writeZeroes: 'writes',
} as const);

export interface DiskCoreOptions {
  readonly target: string;
  readonly policyName: string;
  readonly annotating?: Annotating | undefined;
  readonly depth: number;
  readonly write: boolean;
  readonly maxWaiting: number;
}

/**
 * The state of one open target, shared by its `Disk`, that disk's `withAnnotation()` copies, its streams and its batch.
 * It owns the argument checker, the queue and the scheduler, and carries out what concerns the whole target: resizing,
 * locking, statistics and closing.
 */
export class DiskCore {
  readonly info: Omit<DiskInfo, 'size'> & { size: number };
  readonly checker: Checker;
  readonly queue: Queue;
  readonly scheduler: Scheduler;
  /** The batch that has the queue. It holds the lease, and so is held weakly. */
  batch: WeakRef<{ close(): void }> | undefined;

  readonly #write: boolean;
  #closing: Promise<void> | undefined;
  /** What the backend had counted when it was closed. */
  #lastCounts: BackendStats | undefined;
  /** Truncations and preallocations, which run one after another. */
  #resizing: Promise<unknown> | undefined;
  /**
   * The errors of write streams that lost bytes which they had already acknowledged. An error stays here until its
   * stream has reported it to the program, and `close()` rejects with the first that is left.
   */
  #unreported: Set<Error> | undefined;

  constructor(backend: Backend, policy: Policy, options: DiskCoreOptions) {
    const { target, policyName, annotating, depth, write, maxWaiting } = options;
    const { device } = backend;
    const { sizeBytes: size, blockSize, direct, engine, polling, resizable = false } = device;
    const warnings = device.warnings.sentences;
    this.info = { target, size, resizable, blockSize, direct, depth, engine, policy: policyName, polling, warnings };
    if (device.origin !== undefined) origins.set(this.info, device.origin);
    this.#write = write;
    this.checker = new Checker(target, device, write, resizable);
    this.queue = new Queue(target, backend, policy, this.info, annotating);
    this.scheduler = new Scheduler(this.queue, maxWaiting, write);
  }

  /** Throws unless the disk is open and no batch has its queue. */
  checkUsable(): void {
    if (this.#closing !== undefined) {
      throw new QpairError('ERR_QPAIR_CLOSED', `${this.info.target} is closed`, { cure: 'open it again' });
    }
    if (this.batch !== undefined) {
      throw invalid(`a batch has the queue of ${this.info.target}`, 'close the batch first, or open the target again');
    }
  }

  /** Changes a file's size, by one of the backend's controls. `change` resolves once it is done. */
  resize(action: 'truncate' | 'preallocate', change: (controls: Controls) => Promise<void>): Promise<void> {
    const { controls = {} } = this.queue.backend;
    this.checkUsable();
    this.checker.writable(action);
    if (controls[action] === undefined) {
      throw unsupported(`cannot ${action} ${this.info.target}: its size is fixed`, 'do this only to a file');
    }
    const done = Promise.all([this.#resizing, this.scheduler.order.finish()]).then(() => change(controls));
    this.#resizing = done.catch(() => {});
    return done;
  }

  /**
   * Records that a write stream lost bytes which it had acknowledged, so that later flushes and durable writes fail.
   */
  recordDataLoss(error: QpairError): void {
    this.queue.syncs.recordDataLoss(error);
    this.#unreported ??= new Set();
    this.#unreported.add(error);
  }

  /** A stream ends with this error, so a later `close()` need not repeat it. */
  noteReported(error: Error): void {
    if (this.#closing === undefined) this.#unreported?.delete(error);
  }

  async lock(timeoutMs: number): Promise<void> {
    const { lock } = this.queue.backend.controls ?? {};
    const { target } = this.info;
    if (lock === undefined) throw unsupported(`cannot lock ${target}`, 'only a file or a block device has a lock');
    for (const endMs = uptimeMs() + timeoutMs; ; await delay(LOCK_RETRY_MS)) {
      this.checkUsable();
      try {
        await lock(this.#write);
        // A program may hold a lock for its whole life, and never look at the disk again.
        stopWatching(this);
        return;
      } catch (error) {
        if (codeOf(error) !== 'EAGAIN') throw error;
      }
      if (uptimeMs() >= endMs) {
        throw new QpairError('EBUSY', `${target} is locked by another program or disk`, {
          cure: 'end it ("lslocks" names it)',
          syscall: 'flock',
          path: target,
        });
      }
    }
  }

  stats(): DiskStats {
    const { tally, backend, policy, retries, undelivered } = this.queue;
    const { wakeups, systemCalls, helperCpuNs, details } = this.#lastCounts ?? backend.stats();
    const counts = { reads: 0, writes: 0, flushes: 0, trims: 0 };
    for (const op of OP_NAMES.keys()) counts[COUNTER_NAMES[op]] += tally.requests[op];
    return {
      ...counts,
      bytesRead: tally.bytes[Op.read],
      bytesWritten: tally.bytes[Op.write] + tally.bytes[Op.writeZeroes],
      errors: tally.errors,
      retries: retries.count,
      copies: tally.copies,
      inFlight: undelivered,
      waiting: this.scheduler.waiting,
      batches: tally.batches,
      wakeups: wakeups + tally.wakeups,
      systemCalls,
      helperCpuNs,
      pool: poolStats(),
      engine: { ...details },
      policy: policy.stats(),
    };
  }

  close(): Promise<void> {
    this.#closing ??= this.#close();
    return this.#closing;
  }

  #closeBatch(batch: { close(): void } | undefined): void {
    const { queue } = this;
    // This blocks the thread, perhaps in a finalizer, and a retry may be a minute away.
    queue.retries.end();
    batch?.close();
    // A batch that was collected may have left requests behind.
    while (queue.undelivered > 0) {
      queue.plan(1);
      queue.enter();
    }
    queue.releaseRange();
  }

  async #close(): Promise<void> {
    stopWatching(this);
    if (this.batch !== undefined) this.#closeBatch(this.batch.deref());
    this.scheduler.order.writeOut(this.scheduler);
    if (!this.scheduler.idle) await this.scheduler.drain();
    if (this.#resizing !== undefined) await this.#resizing;
    this.#lastCounts = this.queue.backend.stats();
    this.scheduler.close();
    try {
      await this.queue.backend.close();
    } catch (error) {
      throw fromSyscall(explain(error, `cannot close ${this.info.target}`), 'close');
    }
    const [lost] = this.#unreported ?? [];
    if (lost !== undefined) throw lost;
  }
}
