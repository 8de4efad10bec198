import { explain, type QpairError } from '../../base/errors.js';
import { Op } from '../../base/operations.js';
import { afterDelay, type RealTimer } from '../../base/timers.js';
import type { DiskCore } from '../core.js';
import { MAX_POOLED_BYTES, type Scratch, takeScratch } from '../memory/pool.js';
import type { Request } from '../request.js';
import { Call } from '../scheduling/call.js';
import type { BufferingStream } from '../scheduling/order.js';
import type { Scheduler } from '../scheduling/scheduler.js';
import { DEFAULT_DEPTH, DEFAULT_REQUEST_BYTES, roundDown, roundUp, type WriteStreamOptions } from './shared.js';

/**
 * Buffered bytes are submitted once no more have arrived for `IDLE_MS`, or at the latest after `MAX_IDLE_CHECKS` such
 * periods.
 */
const IDLE_MS = 10;
const MAX_IDLE_CHECKS = 10;
/** Up to this size, one write through the page cache costs less than a direct write between two cached ones. */
const MAX_CACHED_BYTES = 64 << 10;

/** A buffer that gathers chunks for the target's range from `base` up to `limit`. `Writer` fills one at a time. */
interface StagingBuffer {
  /** The buffer's memory. It may start smaller than the range, and is replaced by a larger region as data arrives. */
  scratch: Scratch;
  readonly base: number;
  readonly limit: number;
  /** How many of its requests are not over. */
  calls: number;
}

/**
 * Gathers a stream's chunks into large requests that touch no byte outside the stream's range.
 *
 * Whole pages or blocks are written directly. Part of a file's page goes through the page cache. Part of a device's
 * block is read, patched and written back, while the disk's `WriteOrder` keeps other writes off it.
 */
export class Writer implements BufferingStream {
  readonly member: Scheduler;
  /** The bytes that it holds. `to` is also where the next chunk goes. */
  from: number;
  to: number;
  readonly requestBytes: number;
  /** The first request that failed. Nothing is written after it. */
  failure: QpairError | undefined;

  readonly #core: DiskCore;
  readonly #mark: Request['mark'];
  readonly #onFailure: (error: QpairError) => void;
  readonly #unitBytes: number;
  readonly #flightBytes: number;
  readonly #calls = new Set<Call>();
  #filling: StagingBuffer | undefined;
  #stagingInFlight = 0;
  /** Whether the last window was filled. If not, the next starts small, as a stream may have little to write. */
  #filledLast = false;
  /** The stream has called back for the bytes before this position. */
  #acknowledged: number;
  #timer: RealTimer | undefined;
  #idleChecks = 0;
  #lastChecked = 0;
  readonly #wantProgress: (() => void)[] = [];

  /** `onFailure` is called while the queue delivers, so it must run none of the program's code at once. */
  constructor(
    core: DiskCore,
    options: WriteStreamOptions,
    mark: Request['mark'],
    onFailure: (error: QpairError) => void,
  ) {
    const { direct, resizable, blockSize } = core.info;
    const pageBytes = resizable ? core.queue.backend.device.inode?.pageBytes : undefined;
    this.member = core.scheduler;
    this.#core = core;
    this.#mark = mark;
    this.#onFailure = onFailure;
    this.#unitBytes = direct ? (pageBytes ?? blockSize) : 1;
    this.requestBytes = roundUp(options.highWaterMark ?? DEFAULT_REQUEST_BYTES, this.#unitBytes);
    this.#flightBytes = this.requestBytes * (options.depth ?? DEFAULT_DEPTH);
    this.from = this.to = this.#acknowledged = Number(options.start ?? 0);
  }

  /** Copies a chunk from `offset` on, as far as there is room, and returns the offset that it reached. */
  take(chunk: Buffer, offset: number): number {
    if (this.failure !== undefined) throw this.failure;
    this.#core.checkUsable();
    this.#core.checker.streamed(this.to, chunk.length - offset);
    this.member.order.writeOutRange(this.to, this.to + chunk.length - offset, this);
    let taken = offset;
    while (taken < chunk.length) {
      const staging = this.#filling ?? this.#openStaging(chunk.length - taken);
      if (staging === undefined) break;
      const bytes = Math.min(chunk.length - taken, staging.limit - this.to);
      if (this.to + bytes - staging.base > staging.scratch.sizeBytes) this.#enlarge(staging, this.to + bytes);
      const copied = chunk.copy(staging.scratch.bytes, this.to - staging.base, taken, taken + bytes);
      taken += copied;
      this.to += copied;
      if (this.to === staging.limit) this.writeOut();
    }
    if (taken === chunk.length && taken > 0) {
      this.#acknowledged = this.to;
      this.#core.info.size = Math.max(this.#core.info.size, this.to);
    }
    return taken;
  }

  /** Resolves when `take` may get further. */
  room(): Promise<void> {
    return this.member.room > 0 ? this.#progress() : this.member.ready();
  }

  writeOut(): void {
    const staging = this.#filling;
    if (staging === undefined) return;
    try {
      if (this.failure === undefined) this.#send(staging, this.from, this.to);
    } catch (error) {
      this.#fail(explain(error, `cannot write to ${this.#core.info.target}`), this.from);
    }
    this.#filledLast = this.to === staging.limit;
    this.from = this.to;
    this.#filling = undefined;
    this.member.order.release(this);
    staging.scratch.drop();
  }

  /** Writes out what it holds, and resolves once every request is over. */
  async finish(): Promise<void> {
    this.writeOut();
    this.#timer?.close();
    this.#timer = undefined;
    while (this.#calls.size > 0) await this.#progress();
  }

  #progress(): Promise<void> {
    return new Promise((resolve) => this.#wantProgress.push(resolve));
  }

  #grows(to: number): boolean {
    return this.#core.info.resizable && to > this.member.writtenBytes;
  }

  /**
   * Starts a new staging buffer, or returns undefined if too many are in flight or the disk has no room. Writes that
   * extend a file run one at a time, so they get larger buffers, and at least two, so that the next write is ready when
   * one completes.
   */
  #openStaging(firstBytes: number): StagingBuffer | undefined {
    const grows = this.#grows(this.to + this.requestBytes);
    const bytes = Math.min(grows ? this.#flightBytes : this.requestBytes, MAX_POOLED_BYTES);
    const depth = Math.max(this.#flightBytes / bytes, grows ? 2 : 1);
    if (this.#stagingInFlight >= depth || this.member.room <= 0) return undefined;
    const base = roundDown(this.to, this.#unitBytes);
    const scratchBytes = this.#filledLast
      ? bytes
      : Math.min(bytes, roundUp(this.to + firstBytes, this.#unitBytes) - base);
    this.#filling = { scratch: takeScratch(scratchBytes), base, limit: base + bytes, calls: 0 };
    this.member.order.hold(this);
    this.#idleChecks = 0;
    this.#timer ??= afterDelay(() => this.#checkIdle(), IDLE_MS);
    return this.#filling;
  }

  #enlarge(staging: StagingBuffer, to: number): void {
    const { scratch, base, limit } = staging;
    staging.scratch = takeScratch(Math.min(2 * (to - base), limit - base));
    staging.scratch.bytes.set(scratch.bytes.subarray(0, this.to - base));
    scratch.drop();
  }

  #checkIdle(): void {
    if (this.to === this.#lastChecked || ++this.#idleChecks >= MAX_IDLE_CHECKS) this.writeOut();
    this.#lastChecked = this.to;
    if (this.#filling === undefined) this.#timer = undefined;
    else this.#timer?.refresh();
  }

  #send(staging: StagingBuffer, from: number, to: number): void {
    const wholeFrom = Math.min(roundUp(from, this.#unitBytes), to);
    const wholeTo = Math.max(roundDown(to, this.#unitBytes), wholeFrom);
    const ragged = wholeTo - wholeFrom < to - from;
    if (ragged && this.#core.info.resizable && to - from <= MAX_CACHED_BYTES) {
      this.#writePart(staging, from, to);
      return;
    }
    if (from < wholeFrom) this.#writePart(staging, from, wholeFrom);
    if (wholeFrom < wholeTo) this.#submit(this.#write(staging, wholeFrom, wholeTo), staging, from, false);
    if (wholeTo < to) this.#writePart(staging, wholeTo, to);
  }

  #writePart(staging: StagingBuffer, from: number, to: number): void {
    if (this.#core.info.resizable) {
      const call = this.#write(staging, from, to);
      call.cached = call.unaligned = true;
      this.#submit(call, staging, from, true);
      return;
    }
    const start = roundDown(from, this.#unitBytes);
    const end = start + this.#unitBytes;
    const block = takeScratch(this.#unitBytes);
    const read = this.#call(Op.read, block, 0, start, end);
    read.onFinished(() => {
      // After a failure the write has been withdrawn, and its memory may have another owner.
      if (this.failure === undefined) {
        staging.scratch.bytes.set(block.bytes.subarray(0, from - start), start - staging.base);
        staging.scratch.bytes.set(block.bytes.subarray(to - start, end - start), to - staging.base);
      }
      block.drop();
    });
    this.#submit(read, staging, from, true);
    this.#submit(this.#write(staging, start, end), staging, from, true);
  }

  #write({ scratch, base }: StagingBuffer, from: number, to: number): Call {
    return this.#call(Op.write, scratch, from - base, from, to);
  }

  #call(op: Op, memory: Scratch, offset: number, from: number, to: number): Call {
    const call = new Call();
    this.#core.checker.options(call, undefined, this.#mark, false);
    call.op = op;
    call.position = from;
    call.length = to - from;
    memory.hold();
    call.region = memory;
    call.offset = memory.offset + offset;
    return call;
  }

  /** `from` is the first of the stream's bytes that depends on the request. */
  #submit(call: Call, staging: StagingBuffer, from: number, partial: boolean): void {
    const earlier = this.member.order.enter(call, this.member, partial);
    // A write that extends the file waits for the stream's earlier requests. If it overtook them and the process were
    // killed, the file would have a gap of zeroes that the program never wrote.
    if (this.#grows(call.position + call.length)) for (const own of this.#calls) earlier.add(own);
    const settle = (error?: QpairError) => {
      this.#calls.delete(call);
      if (--staging.calls === 0) this.#stagingInFlight--;
      if (error !== undefined) this.#fail(error, from);
      for (const resolve of this.#wantProgress.splice(0)) resolve();
    };
    call.resolve = () => settle();
    call.reject = settle;
    this.#calls.add(call);
    if (staging.calls++ === 0) this.#stagingInFlight++;
    this.member.submit(call, earlier);
  }

  /** The stream's bytes from `from` on will not all be written. */
  #fail(error: QpairError, from: number): void {
    if (from < this.#acknowledged) this.#core.recordDataLoss(this.failure ?? error);
    if (this.failure !== undefined) return;
    this.failure = error;
    this.#onFailure(error);
    // Calls are withdrawn newest first, because withdrawing an older one could unblock and submit a newer one.
    for (const call of [...this.#calls].reverse()) this.member.withdraw(call, error);
    if (this.#filling !== undefined) this.#fail(error, this.from);
    this.writeOut();
  }
}
