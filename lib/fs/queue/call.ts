// The requests that are not transfers or flushes. native/file/call.h mirrors the numbers and the layout.
import { Op } from '../../base/operations.js';
import { Flag } from '../../base/request.js';
import { type Scratch, takeScratch } from '../../disk/memory/pool.js';
import { systemError } from '../errors.js';
import { TaskGate } from './gate.js';
import { fsRequests, NO_FILE } from './requests.js';

export const CallKind = {
  open: 0,
  /** It opens a file. If that needs a thread and the file fits, the same thread reads it and closes it. */
  readFile: 1,
  /** It opens a file, writes the data, syncs if `Field.sync` is 1, and closes the file. */
  writeFile: 2,
  close: 3,
  stat: 4,
  truncate: 5,
} as const;
export type CallKind = (typeof CallKind)[keyof typeof CallKind];

/** Indexes of `FileCall.fields`. A call that leaves a file open describes it in `file`, `mode`, `sizeBytes` and from `fd` on. */
export const Field = {
  kind: 0,
  /** A file's number in the add-on. As a result it is -1 if no file was left open. */
  file: 1,
  flags: 2,
  mode: 3,
  pathBytes: 4,
  sizeBytes: 5,
  sync: 6,
  /** An index of `STEPS`: the system call that failed. */
  step: 7,
  fd: 8,
  dev: 9,
  mount: 10,
  fileSystem: 11,
  isLocal: 12,
} as const;

const STEPS = ['open', 'fstat', 'read', 'write', 'fsync', 'ftruncate', 'close'];
const FIELD_COUNT = 14;
const STATUS_COUNT = 18;
export const BLOCK_BYTES = 8 * (FIELD_COUNT + STATUS_COUNT);

/** A path as the kernel is to get it. It has no NUL. */
export type PlainPath = string | Buffer;

interface CallViews {
  readonly bytes: Buffer;
  readonly fields: Float64Array;
}

/** The pool hands out the same regions again and again, and making a view costs as much as the rest of a call. */
const views = new WeakMap<Scratch, CallViews>();

function viewsOf(scratch: Scratch): CallViews {
  let made = views.get(scratch);
  if (made === undefined) {
    const { buffer, byteOffset, length } = scratch.bytes;
    made = {
      bytes: Buffer.from(buffer, byteOffset, length),
      fields: new Float64Array(buffer, byteOffset, FIELD_COUNT),
    };
    views.set(scratch, made);
  }
  return made;
}

/** One call, and the memory in which its arguments, its data and its results cross. Its maker must `release()` it. */
export class FileCall {
  readonly fields: Float64Array;
  /** The data lies in these bytes, from `dataOffset`. */
  readonly bytes: Buffer;
  readonly dataOffset: number;
  readonly #scratch: Scratch;
  readonly #length: number;

  constructor(kind: CallKind, path?: PlainPath, dataBytes = 0) {
    const pathBytes = path === undefined ? 0 : Buffer.byteLength(path);
    this.dataOffset = BLOCK_BYTES + pathBytes;
    this.#length = this.dataOffset + dataBytes;
    this.#scratch = takeScratch(this.#length);
    const { bytes, fields } = viewsOf(this.#scratch);
    if (typeof path === 'string') bytes.write(path, BLOCK_BYTES);
    else if (path !== undefined) bytes.set(path, BLOCK_BYTES);
    for (let index = 0; index <= Field.step; index++) fields[index] = 0;
    fields[Field.kind] = kind;
    fields[Field.pathBytes] = pathBytes;
    this.bytes = bytes;
    this.fields = fields;
  }

  /** The results of `CallKind.stat`, in the order of the arguments of `fs.Stats`. Each time is seconds and nanoseconds. */
  get status(): BigInt64Array {
    return new BigInt64Array(this.fields.buffer, this.fields.byteOffset + 8 * FIELD_COUNT, STATUS_COUNT);
  }

  /** Resolves to a count of bytes, or to minus an errno, for `check`. It starts at once if others could tell. */
  send(): Promise<number> {
    const requests = fsRequests();
    const kind = this.fields[Field.kind];
    const result = requests.send(NO_FILE, Op.read, Flag.call, 0, this.#length, this.#scratch);
    if (kind !== CallKind.close && kind !== CallKind.stat) requests.submit();
    return result;
  }

  check(result: number): number {
    if (result >= 0) return result;
    const syscall = STEPS[this.fields[Field.step]];
    const path = syscall === 'open' ? this.bytes.toString('utf8', BLOCK_BYTES, this.dataOffset) : undefined;
    throw systemError(result, syscall, path);
  }

  release(): void {
    this.#scratch.drop();
  }
}

export interface Opening {
  readonly path: PlainPath;
  readonly flags: number;
  readonly mode: number;
}

/** With these shares, 128 small calls on paths are in flight at once. The pool would run no more. */
const LEAST_SHARE_BYTES = 64 << 10;
const pathCalls = new TaskGate(128 * LEAST_SHARE_BYTES);

/** Makes a call on a path. `use` sends it and takes its results. */
export function callOnPath<T>(
  kind: CallKind,
  { path, flags, mode }: Opening,
  dataBytes: number,
  use: (call: FileCall) => Promise<T>,
): Promise<T> {
  return pathCalls.run(Math.max(dataBytes, LEAST_SHARE_BYTES), async () => {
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
