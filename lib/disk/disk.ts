import type { Readable, Writable } from 'node:stream';
import { invalid, QpairError, show } from '../base/errors.js';
import { checkOptions, number } from '../base/input/check.js';
import type { DataOp } from '../base/operations.js';
import { OP_NAMES, Op, storesBytes } from '../base/operations.js';
import { Mark } from '../base/request.js';
import { Batch } from './batch.js';
import * as checks from './checker.js';
import type { DiskCore } from './core.js';
import { commitGroup } from './group-commit.js';
import type { Lease } from './lease.js';
import { allocate, release } from './memory/buffers.js';
import { type Request, UNMARKED } from './request.js';
import type { Call } from './scheduling/call.js';
import { abortError } from './scheduling/cancel.js';
import { DiskReadStream } from './streams/read.js';
import { type ReadStreamOptions, readOptions, type WriteStreamOptions, writeOptions } from './streams/shared.js';
import { DiskWriteStream } from './streams/write.js';
import type {
  AllocatedBuffer,
  Annotation,
  BlockingOptions,
  DiskInfo,
  DiskStats,
  Position,
  RequestOptions,
  Transfer,
} from './types.js';

/** As `Promise.all`, but it rejects only once every promise has settled. */
async function allOnceSettled(promises: readonly Promise<number>[]): Promise<number[]> {
  return (await Promise.allSettled(promises)).map((result) => {
    if (result.status === 'rejected') throw result.reason;
    return result.value;
  });
}

/**
 * An open file, drive or other target. Get one from `open()`. It belongs to the thread that opened it.
 *
 * Requests run concurrently and complete in any order. Leave a buffer alone until its request has settled.
 * Every failure is a `QpairError`: a method that returns a promise rejects, and never throws.
 */
export class Disk {
  readonly info: DiskInfo;

  readonly #lease: Lease<DiskCore>;
  readonly #core: DiskCore;
  /** For requests with no annotation of their own. */
  readonly #mark: Request['mark'];

  /** @internal */
  constructor(lease: Lease<DiskCore>, mark: Request['mark'] = UNMARKED) {
    this.info = lease.core.info;
    this.#lease = lease;
    this.#core = lease.core;
    this.#mark = mark;
  }

  /**
   * A zeroed, page-aligned buffer of up to 1 GiB. I/O on it, or on an aligned part of it, makes no copy. It works with
   * every disk of this thread, and stays valid after `close()`.
   */
  allocate(bytes: number): AllocatedBuffer {
    return allocate(bytes);
  }

  /**
   * Returns a buffer from `allocate()` to the pool without waiting for the collector. The buffer and every view of it
   * become empty. Its memory is reused only once qpair's own requests on it are over.
   *
   * It is like `free()` in C for everyone else. A socket, zlib or any other native code that was given the buffer still
   * has its address, and would read or overwrite its next owner's data. Release it only after they have called back.
   */
  release(buffer: Uint8Array): void {
    release(buffer);
  }

  /** Fills `buffer`, at any position and of any length. Resolves to the bytes read: fewer only at the target's end. */
  read(buffer: Uint8Array, position: Position, options?: RequestOptions): Promise<number> {
    return this.#transfer(Op.read, buffer, position, options);
  }

  /** Writes all of `buffer`, and resolves to its length. With direct I/O both must be multiples of `info.blockSize`. */
  write(buffer: Uint8Array, position: Position, options?: RequestOptions): Promise<number> {
    return this.#transfer(Op.write, buffer, position, options);
  }

  /** Fills the buffers in turn, as one request. Resolves to the bytes read: fewer only at the target's end. */
  readv(buffers: readonly Uint8Array[], position: Position, options?: RequestOptions): Promise<number> {
    return this.#vector(Op.read, buffers, position, options);
  }

  /**
   * Writes the buffers one after another, as one request, and resolves to their whole length. With direct I/O only that
   * length and the position need be aligned. A durable one syncs once.
   */
  writev(buffers: readonly Uint8Array[], position: Position, options?: RequestOptions): Promise<number> {
    return this.#vector(Op.write, buffers, position, options);
  }

  /**
   * Makes a range read as zeroes, on any target, and grows a file if need be. It sends no data where the drive or the
   * file system can do without. On a drive that is open for direct I/O, the range must be aligned.
   */
  async writeZeroes(position: Position, length: Position, options?: RequestOptions): Promise<void> {
    const call = this.#begin(Op.writeZeroes, options);
    this.#core.checker.writeZeroes(call, position, length);
    await this.#core.scheduler.start(call, options);
  }

  /** As `read`, but it blocks the thread. */
  readSync(buffer: Uint8Array, position: Position, options?: BlockingOptions): number {
    return this.#transferSync(Op.read, buffer, position, options);
  }

  /** As `write`, but it blocks the thread. */
  writeSync(buffer: Uint8Array, position: Position, options?: BlockingOptions): number {
    return this.#transferSync(Op.write, buffer, position, options);
  }

  /**
   * Reads as one batch, whose last request is a barrier. If any argument is wrong, nothing is sent. If any request
   * fails, it rejects with the first failure once all have settled. It needs room under `maxWaiting` only for its
   * first.
   */
  readMany(transfers: readonly Transfer[], options?: RequestOptions): Promise<number[]> {
    return this.#many(Op.read, transfers, options);
  }

  /** As `readMany`. It is not atomic: when it fails, some of the writes may have landed. A durable one syncs once. */
  writeMany(transfers: readonly Transfer[], options?: RequestOptions): Promise<number[]> {
    return this.#many(Op.write, transfers, options);
  }

  /**
   * Waits for the writes and trims that were called before it, and puts them on the medium, as fdatasync does. Once one
   * has failed, data may be lost, so every flush and durable write fails until the target is opened again.
   */
  async flush(options?: RequestOptions): Promise<void> {
    const call = this.#begin(Op.flush, options);
    this.#core.checker.flush(call);
    await this.#core.scheduler.start(call, options);
  }

  /** As `flush`, but it blocks the thread. */
  flushSync(options?: BlockingOptions): void {
    const call = this.#beginSync(options);
    this.#core.checker.flush(call);
    this.#core.scheduler.block(call);
  }

  /**
   * Discards a range. In a file it then reads as zeroes. On a drive it must be aligned, and reads as the drive likes.
   */
  async trim(position: Position, length: Position, options?: RequestOptions): Promise<void> {
    const call = this.#begin(Op.trim, options);
    this.#core.checker.trim(call, position, length);
    await this.#core.scheduler.start(call, options);
  }

  /** Cuts a file to `size`, or grows it with zeroes. Await the writes that it could cut first. */
  async truncate(size: Position): Promise<void> {
    const sizeBytes = checks.position(size, 'the size');
    await this.#core.resize('truncate', async (controls) => {
      await controls.truncate?.(sizeBytes);
      this.#core.info.size = sizeBytes;
      this.#core.scheduler.order.truncated(sizeBytes);
      this.#core.queue.grow(sizeBytes);
    });
  }

  /** Reserves space in a file, so that writes there cannot run out of it. The file grows if need be. */
  async preallocate(position: Position, length: Position): Promise<void> {
    const start = checks.position(position, 'the position');
    const bytes = checks.position(length, 'the length');
    await this.#core.resize('preallocate', async (controls) => {
      if (bytes === 0) return;
      await controls.preallocate?.(start, bytes);
      this.#core.queue.grow(start + bytes);
    });
  }

  /**
   * Takes the advisory lock (flock) of a file or block device until `close()`: exclusive if the disk may write, else
   * shared. A killed process keeps it until its last request has ended, so a successor that waits for it, up to
   * `timeoutMs` (0 by default), meets no late write. Past that it rejects with `EBUSY`.
   */
  async lock(options?: { timeoutMs?: number | undefined }): Promise<void> {
    const { timeoutMs = 0 } = checkOptions('lock()', options, { timeoutMs: number(0, Infinity) });
    await this.#core.lock(timeoutMs);
  }

  /**
   * Resolves when one more request can be made without exceeding `maxWaiting`. Callers are served in order. The room is
   * not reserved, so make the request before you await anything else.
   */
  ready(): Promise<void> {
    return this.#core.scheduler.ready();
  }

  /** The same disk, with another default annotation. Closing either closes both. */
  withAnnotation(annotation: Annotation): Disk {
    return new Disk(this.#lease, Mark[checks.annotation(annotation, 'the annotation')]);
  }

  /** Reads ahead, from any position. The disk stays open when the stream ends, unless `autoClose` is set. */
  createReadStream(options?: ReadStreamOptions): Readable {
    return new DiskReadStream(this, readOptions(options));
  }

  /**
   * Takes chunks of any size, from any position, and changes no byte outside its range. Once a write has called back,
   * this disk's later requests, `flush()` and `close()` cover it, even if the stream is destroyed. The disk stays open
   * when the stream ends, unless `autoClose` is set.
   */
  createWriteStream(options?: WriteStreamOptions): Writable {
    return new DiskWriteStream(this, this.#core, this.#mark, writeOptions(options));
  }

  /** Takes the whole queue, which must be idle, until the batch is closed. */
  batch(): Batch {
    const core = this.#core;
    core.checkUsable();
    core.scheduler.order.finishSync();
    if (!core.scheduler.idle) throw invalid(`${this.info.target} has requests in flight`, 'await them before batch()');
    const batch = new Batch(this.#lease, this.#mark);
    core.batch = new WeakRef(batch);
    return batch;
  }

  /** It makes no system call, and works after `close()` too. */
  stats(): DiskStats {
    return this.#core.stats();
  }

  /**
   * Refuses new requests, waits for all earlier ones, and closes. It does not flush. A second call waits too. It
   * rejects, once closed, if a stream lost bytes that it had called back for and had not yet said so.
   */
  close(): Promise<void> {
    return this.#core.close();
  }

  [Symbol.asyncDispose](): Promise<void> {
    return this.close();
  }

  #transfer(op: DataOp, buffer: Uint8Array, position: Position, options: RequestOptions | undefined): Promise<number> {
    try {
      const call = this.#begin(op, options);
      this.#core.checker.transfer(call, op, buffer, position, undefined);
      return this.#core.scheduler.start(call, options);
    } catch (error) {
      return Promise.reject(error);
    }
  }

  #vector(op: DataOp, buffers: readonly Uint8Array[], at: Position, options?: RequestOptions): Promise<number> {
    try {
      const call = this.#begin(op, options);
      this.#core.checker.vector(call, op, buffers, at);
      return this.#core.scheduler.start(call, options);
    } catch (error) {
      return Promise.reject(error);
    }
  }

  #transferSync(op: DataOp, buffer: Uint8Array, position: Position, options: BlockingOptions | undefined): number {
    const call = this.#beginSync(options);
    this.#core.checker.transfer(call, op, buffer, position, undefined);
    return this.#core.scheduler.block(call);
  }

  async #many(op: DataOp, transfers: readonly Transfer[], options: RequestOptions | undefined): Promise<number[]> {
    if (!Array.isArray(transfers)) {
      throw invalid(`the transfers are ${show(transfers)}`, 'give an array of { buffer, position }');
    }
    const lengths: number[] = [];
    const isGroup = storesBytes(op) && options?.durable === true && transfers.length > 1;
    const calls = isGroup
      ? commitGroup(this.#core, transfers, () => this.#begin(op, options), lengths)
      : this.#callsFor(op, transfers, options);
    const last = calls[calls.length - 1];
    for (const call of calls) {
      if (call.mark === UNMARKED || call.mark === Mark.barrier) call.mark = call === last ? Mark.barrier : Mark.none;
    }
    const { scheduler } = this.#core;
    const counts =
      calls.length === 1
        ? [await scheduler.start(last, options)]
        : await allOnceSettled(calls.map((call) => scheduler.start(call, options)));
    return isGroup ? lengths : counts;
  }

  #callsFor(op: DataOp, transfers: readonly Transfer[], options: RequestOptions | undefined): Call[] {
    const calls: Call[] = [];
    try {
      for (const transfer of transfers) {
        const call = this.#begin(op, options);
        this.#core.checker.transfer(call, op, transfer?.buffer, transfer?.position, undefined);
        calls.push(call);
      }
      return calls;
    } catch (error) {
      for (const call of calls) call.releaseMemory();
      throw error;
    }
  }

  #begin(op: Op, options: RequestOptions | undefined): Call {
    const { checker, scheduler } = this.#core;
    this.#core.checkUsable();
    const call = scheduler.take();
    checker.options(call, options, this.#mark, false);
    if (scheduler.room <= 0 && !scheduler.takesBeyondRoom(call)) throw this.#busy();
    if (options?.signal?.aborted) throw abortError(`${OP_NAMES[op]} of ${this.info.target}`, options.signal);
    return call;
  }

  #beginSync(options: BlockingOptions | undefined): Call {
    this.#core.checkUsable();
    const call = this.#core.scheduler.take();
    this.#core.checker.options(call, options, this.#mark, true);
    if (call.mark === UNMARKED) {
      call.mark = Mark.urgent;
      call.isUrgentByDefault = true;
    }
    return call;
  }

  #busy(): QpairError {
    const { scheduler, queue } = this.#core;
    const taken = queue.undelivered < queue.depth ? 'taken or kept for urgent requests,' : 'taken';
    const state = `its ${this.info.depth} slots are ${taken} and ${scheduler.waiting} requests wait`;
    return new QpairError('ERR_QPAIR_BUSY', `${this.info.target} is busy: ${state}`, {
      cure: 'await ready() first, or raise maxWaiting',
    });
  }
}
