import { type BigIntStats, constants, type Stats } from 'node:fs';
import { Serving } from '../../backends/file/calls.js';
import { type DriveLimits, driveLimits } from '../../backends/file/drive.js';
import { FileQueue } from '../../backends/file/queue.js';
import { uringObstacle } from '../../backends/file/uring.js';
import { Op } from '../../base/operations.js';
import { FileSystem } from '../../base/os/file-systems.js';
import { Flag } from '../../base/request.js';
import { MAX_POOLED_BYTES, type Region } from '../../disk/memory/pool.js';
import { systemError } from '../errors.js';
import { gather, scatter, takeBounce } from './bounce.js';
import { CallKind, callOnPath, Field, FileCall, type Opening } from './call.js';
import { atExit, isExiting } from './exit.js';
import { TaskGate } from './gate.js';
import { fsRequests, warnings } from './requests.js';
import { statsOf } from './stats.js';

const { O_APPEND, O_CREAT, O_DIRECT, O_EXCL, O_NOFOLLOW, O_RDONLY, O_RDWR, O_SYNC, O_TRUNC, O_WRONLY } = constants;
const { S_IFBLK, S_IFCHR, S_IFMT, S_IFREG } = constants;

/** As a position, it means the descriptor's current one. */
export const CURSOR = -1;
/** A read is copied on the event loop, this much at a time. */
export const PIECE_BYTES = 512 << 10;
/** An append is one piece up to this size, so that another writer's bytes cannot land inside it. */
const MAX_PIECE_BYTES = 2 ** 30;
/** The most bounce memory for one file system's transfers. It also bounds what one turn of the event loop copies. */
const BUDGET_BYTES = 16 << 20;
const LEAST_SHARE_BYTES = 16 << 10;
/** The capacity of a file's line, and so the share of a call that must run alone. */
const WHOLE_LINE = 1024;
/** With any other flag, such as O_DIRECT or O_NONBLOCK, only a blocking call behaves as Node's does. */
const PLAIN_FLAGS = O_WRONLY | O_RDWR | O_APPEND | O_CREAT | O_EXCL | O_TRUNC | O_NOFOLLOW;
/** It is added to a device's number for files that only the pool serves, so that pipes take no threads from a drive. */
const POOLED_DRIVES = 2 ** 40;

/** By device, so that a drive that hangs takes no memory from another. */
const budgets = new Map<number, TaskGate>();

function lengthOf(buffers: readonly Uint8Array[]): number {
  let length = 0;
  for (const buffer of buffers) length += buffer.length;
  return length;
}

/**
 * A file that the add-on has open, with one method for each system call. Its errors are those of `node:fs`.
 *
 * Node's pool nearly always starts calls in their order, and programs that do not await them rely on that. So calls that
 * change the file, or move its position, pass through a line. Writes of one piece and truncations pass together, since
 * qpair's pool keeps their order.
 */
export class Descriptor {
  readonly fd: number;
  /** The size that it had when it was opened, or 0 unless it is a regular file. */
  readonly openedSizeBytes: number;

  readonly #id: number;
  readonly #flags: number;
  readonly #kind: number;
  /** Whether it is a regular file or a block device. A call on anything else may wait for ever. */
  readonly #isStorage: boolean;
  readonly #dev: number;
  readonly #mount: number;
  readonly #serving: Serving;
  #isAdopted = false;
  #line: TaskGate | undefined;
  #lastInLine: Promise<unknown> | undefined;

  static open(opening: Opening): Promise<Descriptor> {
    return callOnPath(CallKind.open, opening, 0, async (call) => {
      call.check(await call.send());
      return new Descriptor(call, opening.flags);
    });
  }

  /** `call` has left the file open. */
  constructor({ fields }: FileCall, flags: number) {
    this.fd = fields[Field.fd] | 0;
    this.#id = fields[Field.file] | 0;
    this.#flags = flags;
    this.#kind = fields[Field.mode] & S_IFMT;
    this.#isStorage = this.#kind === S_IFREG || this.#kind === S_IFBLK;
    this.#dev = fields[Field.dev];
    this.#mount = fields[Field.mount];
    this.openedSizeBytes = this.#kind === S_IFREG ? fields[Field.sizeBytes] : 0;
    if (fields[Field.isLocal] === 0 || (flags & ~PLAIN_FLAGS) !== 0) this.#serving = Serving.threads;
    else if (fields[Field.fileSystem] === FileSystem.tmpfs) this.#serving = Serving.sync;
    // A kernel worker may hold a file for a moment after its write, and the file could not be executed once closed.
    else this.#serving = flags === O_RDONLY && uringObstacle() === undefined ? Serving.ring : Serving.standIn;
  }

  /** One `readv`. It comes up short only where Node's would. */
  read(buffers: readonly Uint8Array[], position: number): Promise<number> {
    const total = lengthOf(buffers);
    const pieceBytes = Math.min(total, PIECE_BYTES);
    const task = () => this.#withinBudget(pieceBytes, () => this.#read(buffers, position, total, pieceBytes));
    // A read of a pipe or a terminal may be waiting for a write through the same handle.
    return position === CURSOR && this.#isStorage ? this.#inLine(WHOLE_LINE, task) : task();
  }

  /** One `writev`. It comes up short only if a part of it fails. */
  write(buffers: readonly Uint8Array[], position: number): Promise<number> {
    const total = lengthOf(buffers);
    const appends = (this.#flags & O_APPEND) !== 0;
    const pieceBytes = Math.min(total, appends ? MAX_PIECE_BYTES : MAX_POOLED_BYTES);
    const flags = position !== CURSOR && !appends && this.#overlapsWrites ? 0 : Flag.ordered;
    return this.#inLine(pieceBytes === total ? 1 : WHOLE_LINE, () =>
      this.#withinBudget(pieceBytes, () => this.#write(buffers, position, total, pieceBytes, flags)),
    );
  }

  async sync(withMetadata: boolean): Promise<void> {
    if (this.#hasLine) await this.settled();
    const result = await this.#send(Op.flush, withMetadata ? Flag.withMetadata : 0, 0, 0);
    if (result < 0) throw systemError(result, withMetadata ? 'fsync' : 'fdatasync');
  }

  async stat(bigint: boolean): Promise<Stats | BigIntStats> {
    if (this.#hasLine) await this.settled();
    return await this.#call(CallKind.stat, 0, (call) => statsOf(call.status, bigint));
  }

  truncate(sizeBytes: number): Promise<void> {
    const task = () => this.#call(CallKind.truncate, sizeBytes, () => {});
    if (!this.#isStorage) return task();
    // The pool orders it only among the writes that the pool orders.
    const share = this.#overlapsWrites || this.#serving === Serving.sync ? WHOLE_LINE : 1;
    return this.#inLine(share, () => this.#withinBudget(0, task));
  }

  /** Resolves once the calls that are now in line are over. It holds up no later one. */
  async settled(): Promise<void> {
    if (this.#hasLine) await this.#lastInLine?.catch(() => {});
  }

  /** No other call may be unfinished, and none may follow. */
  close(): Promise<void> {
    if (this.#isAdopted && this.#serving === Serving.ring) FileQueue.shared().sweepLater();
    return this.#call(CallKind.close, 0, () => {});
  }

  async #call<T>(kind: CallKind, sizeBytes: number, take: (call: FileCall) => T): Promise<T> {
    const call = new FileCall(kind);
    call.fields[Field.file] = this.#id;
    call.fields[Field.sizeBytes] = sizeBytes;
    try {
      call.check(await call.send());
      return take(call);
    } finally {
      call.release();
    }
  }

  get #hasLine(): boolean {
    return this.#isStorage && this.#line?.isIdle === false;
  }

  /** Writes that each wait for the drive gain from overlapping. The page cache takes a file's one at a time anyway. */
  get #overlapsWrites(): boolean {
    return (this.#flags & (O_DIRECT | O_SYNC)) !== 0;
  }

  #inLine<T>(share: number, task: () => Promise<T>): Promise<T> {
    this.#line ??= new TaskGate(WHOLE_LINE);
    const result = this.#line.run(share, task);
    this.#lastInLine = result;
    return result;
  }

  #withinBudget<T>(bytes: number, task: () => Promise<T>): Promise<T> {
    if (!this.#isStorage) return task();
    let budget = budgets.get(this.#dev);
    if (budget === undefined) {
      budget = new TaskGate(BUDGET_BYTES);
      budgets.set(this.#dev, budget);
    }
    return budget.run(Math.max(bytes, LEAST_SHARE_BYTES), task);
  }

  // In these two, as in the kernel, a failure after some progress is left for the next call to meet.
  async #read(buffers: readonly Uint8Array[], position: number, total: number, pieceBytes: number): Promise<number> {
    const { region, bytes } = takeBounce(pieceBytes);
    try {
      for (let done = 0; ; ) {
        const length = Math.min(total - done, pieceBytes);
        const result = await this.#send(Op.read, 0, position === CURSOR ? CURSOR : position + done, length, region);
        if (result < 0 && done === 0) throw systemError(result, 'read');
        if (result <= 0) return done;
        scatter(bytes, result, buffers, done);
        done += result;
        if (done === total || !this.#readsOn(result === length)) return done;
      }
    } finally {
      region.drop();
    }
  }

  /** It writes from `start` bytes into the buffers. */
  async #write(
    buffers: readonly Uint8Array[],
    position: number,
    total: number,
    usualPieceBytes: number,
    flags: number,
    start = 0,
  ): Promise<number> {
    const pieceBytes = isExiting ? Math.min(total - start, MAX_PIECE_BYTES) : usualPieceBytes;
    const { region, bytes } = takeBounce(pieceBytes);
    let sent = start;
    const sendRest = () => sent < total && void this.#write(buffers, position, total, pieceBytes, flags, sent);
    if (pieceBytes < total) atExit.started.add(sendRest);
    try {
      for (let done = start; ; ) {
        const length = Math.min(total - done, pieceBytes);
        gather(bytes, length, buffers, done);
        const written = this.#send(Op.write, flags, position === CURSOR ? CURSOR : position + done, length, region);
        fsRequests().submit();
        sent = done + length;
        const result = await written;
        if (result < 0 && done === 0) throw systemError(result, 'write');
        if (result <= 0) return done;
        done += result;
        // The pool has resumed an ordered write for as long as it could.
        if (done === total || isExiting || (result < length && flags === Flag.ordered)) return done;
      }
    } finally {
      if (pieceBytes < total) atExit.started.delete(sendRest);
      region.drop();
    }
  }

  /** Whether a read that has room left asks for more after a piece. */
  #readsOn(wasWhole: boolean): boolean {
    // A read that may not wait stops at the first page that is not cached.
    if (this.#serving === Serving.ring || this.#serving === Serving.standIn) return true;
    return wasWhole && (this.#isStorage || this.#kind === S_IFCHR);
  }

  #send(op: Op, flags: number, position: number, length: number, region?: Region): Promise<number> {
    if (!this.#isAdopted) {
      const file = { id: this.#id, sleeps: false, drive: this.#drive() };
      FileQueue.shared().adopt(file, { serving: this.#serving, direct: false, blockSize: 1, warnings });
      this.#isAdopted = true;
    }
    const allFlags = position === CURSOR ? flags | Flag.atCursor : flags;
    return fsRequests().send(this.#id, op, allFlags, Math.max(position, 0), length, region);
  }

  #drive(): DriveLimits {
    if (this.#serving !== Serving.threads) return driveLimits(BigInt(this.#dev), BigInt(this.#mount));
    return { number: POOLED_DRIVES + this.#dev, tags: 0, requestBytes: 1, folder: undefined };
  }
}
