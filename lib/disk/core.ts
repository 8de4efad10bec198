import { setTimeout as sleep } from 'node:timers/promises';
import type { Backend, Resizable } from '../backends/backend.js';
import { codeOf, explain, invalid, QpairError, unsupported } from '../base/errors.js';
import { origins } from '../base/origin.js';
import { Op } from '../base/request.js';
import type { Policy } from '../policies/policy.js';
import { Checker } from './checker.js';
import { Queue } from './queue.js';
import { Scheduler } from './scheduler.js';
import type { DiskInfo, DiskStats } from './types.js';

const LOCK_RETRY_MS = 5;

export interface CoreOptions {
  readonly target: string;
  readonly policyName: string;
  readonly write: boolean;
  readonly maxWaiting: number;
}

/** One open target: what a disk, its views and its batch share. */
export class Core {
  readonly info: Omit<DiskInfo, 'size'> & { size: number };
  readonly checker: Checker;
  readonly queue: Queue;
  readonly scheduler: Scheduler;
  /** The batch that has the queue. */
  batch: { close(): void } | undefined;

  readonly #write: boolean;
  #closing: Promise<void> | undefined;
  #lastStats: DiskStats | undefined;
  /** Truncations and preallocations, which run one after another. */
  #resizing: Promise<unknown> = Promise.resolve();

  constructor(backend: Backend, policy: Policy, { target, policyName, write, maxWaiting }: CoreOptions) {
    const { device } = backend;
    const { sizeBytes: size, blockSize, direct, engine, polling, warnings } = device;
    const resizable = backend.file !== undefined;
    const { depth } = backend.table;
    this.info = { target, size, resizable, blockSize, direct, depth, engine, policy: policyName, polling, warnings };
    if (device.origin !== undefined) origins.set(this.info, device.origin);
    this.#write = write;
    this.checker = new Checker(target, device, write, resizable);
    this.queue = new Queue(target, backend, policy, this.info);
    this.scheduler = new Scheduler(this.queue, maxWaiting);
  }

  /** Throws unless the disk is open and no batch has its queue. */
  checkUsable(): void {
    if (this.#closing !== undefined) {
      throw new QpairError('ERR_QPAIR_CLOSED', `${this.info.target} is closed; open it again`);
    }
    if (this.batch !== undefined) {
      throw invalid(`a batch has the queue of ${this.info.target}; close the batch first, or open the target again`);
    }
  }

  /** Changes a file's size. `change` returns once it is done. */
  resize(action: string, change: (file: Resizable) => Promise<void>): Promise<void> {
    const { file } = this.queue.backend;
    const { target } = this.info;
    this.checkUsable();
    this.checker.writable(action);
    if (file === undefined) throw unsupported(`cannot ${action} ${target}: its size is fixed; do this only to a file`);
    const done = this.#resizing.then(() => change(file));
    this.#resizing = done.catch(() => {});
    return done.catch((error: unknown) => {
      throw explain(error, `cannot ${action} ${target}`, {
        ENOSPC: 'free some space',
        EFBIG: 'keep within the largest size that the file system allows',
        EOPNOTSUPP: 'its file system cannot, so write the range instead',
      });
    });
  }

  async lock(timeoutMs: number): Promise<void> {
    const { backend } = this.queue;
    const { target } = this.info;
    if (backend.lock === undefined)
      throw unsupported(`cannot lock ${target}; only a file or a block device has a lock`);
    for (const endMs = performance.now() + timeoutMs; ; await sleep(LOCK_RETRY_MS)) {
      this.checkUsable();
      try {
        return backend.lock(this.#write);
      } catch (error) {
        if (codeOf(error) !== 'EAGAIN') throw explain(error, `cannot lock ${target}`);
      }
      if (performance.now() >= endMs) {
        throw new QpairError('EBUSY', `${target} is locked by another program or disk; end it ("lslocks" names it)`);
      }
    }
  }

  stats(): DiskStats {
    if (this.#lastStats !== undefined) return structuredClone(this.#lastStats);
    const { tally, backend, policy, undelivered } = this.queue;
    const { wakeups, systemCalls, helperCpuNs, details = {} } = backend.stats();
    return {
      reads: tally.requests[Op.read],
      writes: tally.requests[Op.write],
      flushes: tally.requests[Op.flush],
      trims: tally.requests[Op.trim],
      bytesRead: tally.bytes[Op.read],
      bytesWritten: tally.bytes[Op.write],
      errors: tally.errors,
      copies: tally.copies,
      inFlight: undelivered,
      waiting: this.scheduler.waiting,
      batches: tally.batches,
      wakeups: wakeups + tally.wakeups,
      systemCalls,
      helperCpuNs,
      engine: details,
      policy: policy.stats(),
    };
  }

  close(): Promise<void> {
    this.#closing ??= this.#close();
    return this.#closing;
  }

  async #close(): Promise<void> {
    this.batch?.close();
    await Promise.all([this.scheduler.drain(), this.#resizing]);
    this.#lastStats = this.stats();
    this.scheduler.loop.close();
    try {
      await this.queue.backend.close();
    } catch (error) {
      throw explain(error, `cannot close ${this.info.target}`);
    }
  }
}
