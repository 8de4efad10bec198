// The functions that take the place of Node's. Each passes arguments that it does not know to Node's own.
import { constants, type PathLike } from 'node:fs';
import { contentOf, openingOf, wholeFileOptionsOf } from './arguments.js';
import { readContents, writeContents } from './contents.js';
import { throwIfAborted } from './errors.js';
import { FileHandle } from './handle.js';
import * as node from './node.js';
import { gather } from './queue/bounce.js';
import { BLOCK_BYTES, CallKind, callOnPath, Field } from './queue/call.js';
import { Descriptor, PIECE_BYTES } from './queue/descriptor.js';
import { streamOfPath, withWriteBuffer } from './streams.js';

/** A file of up to this size takes one trip to a thread, or none. With its call and its path it fills 64 KiB. */
const SMALL_FILE_BYTES = (60 << 10) - BLOCK_BYTES;

/** If both fail, the error of the work is the one that tells what went wrong. */
async function closeAfter<T>(file: Descriptor, work: Promise<T>): Promise<T> {
  let result: T;
  try {
    result = await work;
  } catch (error) {
    await file.close().catch(() => {});
    throw error;
  }
  await file.close();
  return result;
}

export async function open(path: unknown, flags?: unknown, mode?: unknown): Promise<unknown> {
  const opening = openingOf(path, flags, mode);
  if (opening === undefined) return Reflect.apply(node.open, undefined, [path, flags, mode]);
  return new FileHandle(await Descriptor.open(opening), String(opening.path));
}

export async function readFile(path: unknown, givenOptions?: unknown): Promise<Buffer | string> {
  if (path instanceof FileHandle) return path.readFile(givenOptions);
  const options = wholeFileOptionsOf(givenOptions);
  const opening = options && openingOf(path, options.flag || 'r', undefined);
  if (!options || !opening) return Reflect.apply(node.readFile, undefined, [path, givenOptions]);
  throwIfAborted(options.signal);
  const found = await callOnPath(CallKind.readFile, opening, SMALL_FILE_BYTES, async (call) => {
    const sizeBytes = call.check(await call.send());
    if (call.fields[Field.file] >= 0) return new Descriptor(call, opening.flags);
    throwIfAborted(options.signal);
    const { bytes, dataOffset } = call;
    if (options.encoding !== undefined) return bytes.toString(options.encoding, dataOffset, dataOffset + sizeBytes);
    const contents = Buffer.allocUnsafeSlow(sizeBytes);
    bytes.copy(contents, 0, dataOffset, dataOffset + sizeBytes);
    return contents;
  });
  return found instanceof Descriptor
    ? await closeAfter(found, readContents(found, found.openedSizeBytes, options))
    : found;
}

async function write(
  nodes: (...args: never[]) => Promise<void>,
  defaultFlag: string,
  [path, data, givenOptions]: readonly unknown[],
): Promise<void> {
  if (path instanceof FileHandle) return path.writeFile(data, givenOptions);
  const options = wholeFileOptionsOf(givenOptions);
  const opening = options && openingOf(path, options.flag || defaultFlag, options.mode);
  const content = opening && contentOf(data, options.encoding);
  if (!options || !opening || !content) return Reflect.apply(nodes, undefined, [path, data, givenOptions]);
  throwIfAborted(options.signal);
  // In one trip to a thread, a signal could not be looked at once the file is open, and the data is not aligned.
  const takesOneTrip = options.signal === undefined && (opening.flags & constants.O_DIRECT) === 0;
  if (takesOneTrip && ArrayBuffer.isView(content) && content.length <= PIECE_BYTES) {
    const { length } = content;
    return await callOnPath(CallKind.writeFile, opening, length, async (call) => {
      gather(call.bytes, length, [content], 0, call.dataOffset);
      call.fields[Field.sync] = Number(options.flush);
      call.check(await call.send());
    });
  }
  const file = await Descriptor.open(opening);
  const written = writeContents(file, content, options);
  await closeAfter(file, options.flush ? written.then(() => file.sync(true)) : written);
}

export function writeFile(path: unknown, data: unknown, options?: unknown): Promise<void> {
  return write(node.writeFile, 'w', [path, data, options]);
}

export function appendFile(path: unknown, data: unknown, options?: unknown): Promise<void> {
  return write(node.appendFile, 'a', [path, data, options]);
}

function createStream(isRead: boolean, path: PathLike, givenOptions: unknown): unknown {
  const make: (path: PathLike, options: object) => unknown = isRead ? node.createReadStream : node.createWriteStream;
  const given = typeof givenOptions === 'string' ? { encoding: givenOptions } : (givenOptions ?? {});
  if (typeof given !== 'object') return Reflect.apply(make, undefined, [path, given]);
  // Node also takes the options that an object inherits.
  const options: Record<string, unknown> = {};
  for (const key in given) options[key] = Reflect.get(given, key);
  const { fd } = options;
  if (fd instanceof FileHandle && !options.fs)
    return isRead ? fd.createReadStream(options) : fd.createWriteStream(options);
  // Without autoClose the program closes the descriptor itself, through node:fs, which must therefore own it.
  const isNodes = (fd ?? options.fs ?? undefined) !== undefined || !(options.autoClose ?? true);
  return isNodes ? make(path, options) : streamOfPath(make, path, isRead ? options : withWriteBuffer(options));
}

export function createReadStream(path: PathLike, options?: unknown): unknown {
  return createStream(true, path, options);
}

export function createWriteStream(path: PathLike, options?: unknown): unknown {
  return createStream(false, path, options);
}
