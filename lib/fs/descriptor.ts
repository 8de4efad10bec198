import { type BigIntStats, constants, type Stats } from 'node:fs';
import { Serving } from '../backends/file/calls.js';
import { type DriveLimits, driveLimits } from '../backends/file/drive.js';
import { FileQueue } from '../backends/file/queue.js';
import { uringObstacle } from '../backends/file/uring.js';
import { type DataOp, fillsBuffer, Op, SYSCALLS } from '../base/operations.js';
import { Flag } from '../base/request.js';
import { MAX_POOLED_BYTES, type Region, takeScratch, takeViewed } from '../disk/memory/pool.js';
import { CallKind, Field, FileCall, type PlainPath } from './call.js';
import { systemError } from './errors.js';
import { TaskGate } from './gate.js';
import { fsRequests } from './requests.js';
import { statsOf } from './stats.js';

const { O_APPEND, O_CREAT, O_EXCL, O_NOFOLLOW, O_RDONLY, O_RDWR, O_TRUNC, O_WRONLY } = constants;
const { S_IFBLK, S_IFCHR, S_IFMT, S_IFREG } = constants;

/** As a position, it means the descriptor's current one. */
export const CURSOR = -1;
/** A transfer is copied on the event loop, this much at a time. */
export const PIECE_BYTES = 512 << 10;
/** An append is one piece up to this size, so that another writer's bytes cannot land inside it. */
const MAX_APPEND_BYTES = 2 ** 30;
/** The most requests of one file, and the most calls on paths, that have memory at once. The pool runs no more. */
const MAX_IN_FLIGHT = 128;
/** With any other flag, such as O_DIRECT or O_NONBLOCK, only a blocking call behaves as Node's does. */
const PLAIN_FLAGS = O_WRONLY | O_RDWR | O_APPEND | O_CREAT | O_EXCL | O_TRUNC | O_NOFOLLOW;
const TMPFS = 0x01021994;
/** It is added to a device's number for files that only the pool serves, so that pipes take no threads from a drive. */
const POOLED_DRIVES = 2 ** 40;

const pathCalls = new TaskGate(MAX_IN_FLIGHT);

export interface Opening {
  readonly path: PlainPath;
  readonly flags: number;
  readonly mode: number;
}

/** Makes a call on a path. `use` sends it and takes its results. */
export function callOnPath<T>(
  kind: CallKind,
  { path, flags, mode }: Opening,
  dataBytes: number,
  use: (call: FileCall) => Promise<T>,
): Promise<T> {
  return pathCalls.run(async () => {
    const call = new FileCall(kind, path, dataBytes);
    call.fields[Field.flags] = flags >>> 0;
    call.fields[Field.mode] = mode;
    try {
      return await use(call);
    } finally {
      call.release();
    }
  });
}

/** Copies between a piece and the part of a list of buffers that starts `skip` bytes in. */
function copy(op: DataOp, piece: Uint8Array, length: number, buffers: readonly Uint8Array[], skip: number): void {
  let done = 0;
  for (const buffer of buffers) {
    const count = Math.min(buffer.length - skip, length - done);
    if (count > 0 && fillsBuffer(op)) buffer.set(piece.subarray(done, done + count), skip);
    else if (count > 0) piece.set(count === buffer.length ? buffer : buffer.subarray(skip, skip + count), done);
    done += Math.max(count, 0);
    skip = Math.max(skip - buffer.length, 0);
  }
  // The rest of the piece holds some earlier request's bytes, which must not reach the file.
  if (done < length && !fillsBuffer(op))
    throw new TypeError('A buffer was detached or shrunk while it was being written');
}

function takePiece(length: number): { region: Region; bytes: Uint8Array } {
  if (length <= MAX_POOLED_BYTES) {
    const region = takeScratch(length);
    return { region, bytes: region.bytes };
  }
  const { region, memory } = takeViewed(length);
  return { region, bytes: new Uint8Array(memory) };
}

/** A file that the add-on has open, with one method for each system call. Its errors are those of `node:fs`. */
export class Descriptor {
  readonly fd: number;
  /** The size that it had when it was opened, or 0 unless it is a regular file. */
  readonly openedSizeBytes: number;

  readonly #id: number;
  readonly #flags: number;
  readonly #kind: number;
  readonly #dev: number;
  readonly #mount: number;
  readonly #serving: Serving;
  #isAdopted = false;
  /** Transfers that use or move the current position run one at a time, in the order of their calls. */
  #ordered: TaskGate | undefined;
  #unordered: TaskGate | undefined;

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
    this.#dev = fields[Field.dev];
    this.#mount = fields[Field.mount];
    this.openedSizeBytes = this.#kind === S_IFREG ? fields[Field.sizeBytes] : 0;
    if (fields[Field.isLocal] === 0 || (flags & ~PLAIN_FLAGS) !== 0) this.#serving = Serving.threads;
    else if (fields[Field.fileSystem] === TMPFS) this.#serving = Serving.sync;
    // A kernel worker may hold a file for a moment after its write, and the file could not be executed once closed.
    else this.#serving = flags === O_RDONLY && uringObstacle() === undefined ? Serving.ring : Serving.standIn;
  }

  /** One `readv` or `writev`. It comes up short only where Node's would. */
  transfer(op: DataOp, buffers: readonly Uint8Array[], position: number): Promise<number> {
    const appends = !fillsBuffer(op) && (this.#flags & O_APPEND) !== 0;
    const task = () => this.#transfer(op, buffers, position, appends ? MAX_APPEND_BYTES : PIECE_BYTES);
    // A read of a pipe or a terminal may wait for a write through the same handle, so theirs are not put in order.
    if ((position === CURSOR || appends) && (this.#kind === S_IFREG || this.#kind === S_IFBLK)) {
      this.#ordered ??= new TaskGate(1);
      return this.#ordered.run(task);
    }
    this.#unordered ??= new TaskGate(MAX_IN_FLIGHT);
    return this.#unordered.run(task);
  }

  async sync(withMetadata: boolean): Promise<void> {
    const result = await this.#send(Op.flush, withMetadata ? Flag.withMetadata : 0, 0, 0);
    if (result < 0) throw systemError(result, withMetadata ? 'fsync' : 'fdatasync');
  }

  stat(bigint: boolean): Promise<Stats | BigIntStats> {
    return this.#call(CallKind.stat, 0, (call) => statsOf(call.status, bigint));
  }

  truncate(sizeBytes: number): Promise<void> {
    return this.#call(CallKind.truncate, sizeBytes, () => {});
  }

  /** No other call may be unfinished, and none may follow. */
  close(): Promise<void> {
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

  async #transfer(op: DataOp, buffers: readonly Uint8Array[], position: number, pieceBytes: number): Promise<number> {
    let total = 0;
    for (const buffer of buffers) total += buffer.length;
    const { region, bytes } = takePiece(Math.min(total, pieceBytes));
    try {
      for (let done = 0; ; ) {
        const length = Math.min(total - done, pieceBytes);
        if (!fillsBuffer(op)) copy(op, bytes, length, buffers, done);
        const result = await (position === CURSOR
          ? this.#send(op, Flag.atCursor, 0, length, region)
          : this.#send(op, 0, position + done, length, region));
        // As in the kernel, a failure after some progress is left for the next call to meet.
        if (result < 0 && done === 0) throw systemError(result, SYSCALLS[op]);
        if (result <= 0) return done;
        if (fillsBuffer(op)) copy(op, bytes, result, buffers, done);
        done += result;
        if (done === total || (fillsBuffer(op) && !this.#readsOn(result === length))) return done;
      }
    } finally {
      region.drop();
    }
  }

  /** Whether a read that has room left asks for more after a piece. */
  #readsOn(wasWhole: boolean): boolean {
    // A read that may not wait stops at the first page that is not cached.
    if (this.#serving === Serving.ring || this.#serving === Serving.standIn) return true;
    return wasWhole && (this.#kind === S_IFREG || this.#kind === S_IFBLK || this.#kind === S_IFCHR);
  }

  #send(op: Op, flags: number, position: number, length: number, region?: Region): Promise<number> {
    if (!this.#isAdopted) {
      const file = { id: this.#id, sleeps: false, drive: this.#drive() };
      FileQueue.shared().adopt(file, { serving: this.#serving, direct: false, blockSize: 1 });
      this.#isAdopted = true;
    }
    return fsRequests().send(this.#id, op, flags, position, length, region);
  }

  #drive(): DriveLimits {
    if (this.#serving !== Serving.threads) return driveLimits(BigInt(this.#dev), BigInt(this.#mount));
    return { number: POOLED_DRIVES + this.#dev, tags: 0, requestBytes: 1, folder: undefined };
  }
}
