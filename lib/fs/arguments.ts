// Reads the arguments that programs ordinarily pass. Each reader gives undefined for any others, and the caller then
// hands the call to Node. So a mistake gets the error of this version of Node, in its words.
import { constants } from 'node:fs';
import { fileURLToPath } from 'node:url';
import { isUint8Array } from 'node:util/types';
import type { Opening, PlainPath } from './queue/call.js';
import { CURSOR } from './queue/descriptor.js';

const { O_APPEND, O_CREAT, O_EXCL, O_RDONLY, O_RDWR, O_SYNC, O_TRUNC, O_WRONLY } = constants;

/** Linux refuses a longer path. */
const MAX_PATH_LENGTH = 4096;
const MAX_LENGTH = 2 ** 31 - 1;
const DEFAULT_READ_BYTES = 16_384;
/** Node 20 reads from the current position where later versions refuse the position, or honour a bigint. */
const IGNORES_ODD_POSITIONS = process.versions.node.startsWith('20.');

const FLAGS = new Map<unknown, number>([
  [undefined, O_RDONLY],
  [null, O_RDONLY],
]);
for (const [names, flags] of [
  [['r'], O_RDONLY],
  [['rs', 'sr'], O_RDONLY | O_SYNC],
  [['w'], O_WRONLY | O_CREAT | O_TRUNC],
  [['wx', 'xw'], O_WRONLY | O_CREAT | O_TRUNC | O_EXCL],
  [['a'], O_WRONLY | O_CREAT | O_APPEND],
  [['ax', 'xa'], O_WRONLY | O_CREAT | O_APPEND | O_EXCL],
  [['as', 'sa'], O_WRONLY | O_CREAT | O_APPEND | O_SYNC],
] as const) {
  for (const name of names) FLAGS.set(name, flags).set(`${name}+`, (flags & ~O_WRONLY) | O_RDWR);
}

type Fields = Readonly<Record<string, unknown>>;

const NO_FIELDS: Fields = {};

function isFields(value: unknown): value is Fields {
  return typeof value === 'object' && value !== null;
}

export function isWhole(value: unknown, max = Number.MAX_SAFE_INTEGER): value is number {
  return Number.isSafeInteger(value) && (value as number) >= 0 && (value as number) <= max;
}

function isEncoding(value: unknown): value is BufferEncoding {
  return typeof value === 'string' && Buffer.isEncoding(value);
}

export function bytesOf(view: ArrayBufferView, offset = 0, length = view.byteLength): Uint8Array {
  if (length === view.byteLength && isUint8Array(view)) return view;
  return new Uint8Array(view.buffer, view.byteOffset + offset, length);
}

function pathOf(path: unknown): PlainPath | undefined {
  if (typeof path === 'string') return path.length > MAX_PATH_LENGTH || path.includes('\0') ? undefined : path;
  if (isUint8Array(path)) return path.length > MAX_PATH_LENGTH || path.includes(0) ? undefined : Buffer.from(path);
  if (!(path instanceof URL)) return undefined;
  try {
    return pathOf(fileURLToPath(path));
  } catch {
    return undefined;
  }
}

export function openingOf(givenPath: unknown, givenFlags: unknown, givenMode: unknown): Opening | undefined {
  const path = pathOf(givenPath);
  const flags = isWhole(givenFlags, MAX_LENGTH) ? givenFlags : FLAGS.get(givenFlags);
  const isOctal = typeof givenMode === 'string' && /^[0-7]+$/.test(givenMode);
  const mode = isOctal ? Number.parseInt(givenMode, 8) : (givenMode ?? 0o666);
  return path !== undefined && flags !== undefined && isWhole(mode, MAX_LENGTH) ? { path, flags, mode } : undefined;
}

/** The options of `readFile`, `writeFile` and `appendFile`. */
export interface WholeFileOptions {
  readonly encoding: BufferEncoding | undefined;
  readonly signal: AbortSignal | undefined;
  readonly flush: boolean;
  readonly flag: unknown;
  readonly mode: unknown;
}

export function wholeFileOptionsOf(options: unknown): WholeFileOptions | undefined {
  const given = typeof options === 'string' ? { encoding: options } : (options ?? NO_FIELDS);
  if (!isFields(given) && typeof given !== 'function') return undefined;
  const { encoding, signal, flush, flag, mode, buffer } = isFields(given) ? given : NO_FIELDS;
  if ((encoding && !isEncoding(encoding)) || typeof (flush ?? false) !== 'boolean' || buffer !== undefined)
    return undefined;
  if (signal !== undefined && !(isFields(signal) && 'aborted' in signal)) return undefined;
  return {
    encoding: isEncoding(encoding) ? encoding : undefined,
    signal: signal as AbortSignal | undefined,
    flush: flush === true,
    flag,
    mode,
  };
}

export type Chunks = Iterable<unknown> | AsyncIterable<unknown>;

/** The data of `writeFile`. */
export function contentOf(data: unknown, encoding: BufferEncoding | undefined): Uint8Array | Chunks | undefined {
  if (typeof data === 'string') return Buffer.from(data, encoding);
  if (ArrayBuffer.isView(data)) return bytesOf(data);
  const source = data as Partial<Iterable<unknown> & AsyncIterable<unknown>> | null | undefined;
  const iterate = source?.[Symbol.asyncIterator] ?? source?.[Symbol.iterator];
  return typeof iterate === 'function' ? (data as Chunks) : undefined;
}

/** The position of a write or of a vectored read. Node takes anything that is not one for the current position. */
export function positionOf(position: unknown): number {
  return isWhole(position) ? position : CURSOR;
}

/** The arguments of `read` or `write` in their longest form, with the defaults filled in. They may still be wrong. */
export interface Span {
  readonly buffer: unknown;
  readonly offset: unknown;
  readonly length: unknown;
  readonly position: unknown;
}

function spanOf(buffer: unknown, { offset, length, position }: Fields): Span {
  const start = offset ?? 0;
  const rest = ArrayBuffer.isView(buffer) && typeof start === 'number' ? buffer.byteLength - start : undefined;
  return { buffer, offset: start, length: length ?? rest, position: position ?? null };
}

export function readSpanOf(first: unknown, offset: unknown, length: unknown, position: unknown): Span | undefined {
  if (ArrayBuffer.isView(first)) return spanOf(first, isFields(offset) ? offset : { offset, length, position });
  const options = first ?? NO_FIELDS;
  if (!isFields(options) || Array.isArray(options)) return undefined;
  return spanOf(options.buffer === undefined ? Buffer.alloc(DEFAULT_READ_BYTES) : options.buffer, options);
}

export function writeSpanOf(buffer: ArrayBufferView, offset: unknown, length: unknown, position: unknown): Span {
  // Node takes a null offset for an empty object of options, and so ignores the length and the position after it.
  const given = typeof offset === 'object' ? ((offset as Fields | null) ?? NO_FIELDS) : { offset, length, position };
  return spanOf(buffer, {
    offset: given.offset,
    length: typeof given.length === 'number' ? given.length : undefined,
    position: positionOf(given.position),
  });
}

export function bytesIn({ buffer, offset, length }: Span): Uint8Array | undefined {
  if (!ArrayBuffer.isView(buffer) || !isWhole(offset) || !isWhole(length, MAX_LENGTH)) return undefined;
  return offset + length <= buffer.byteLength ? bytesOf(buffer, offset, length) : undefined;
}

export function readPositionOf(position: unknown): number | undefined {
  if (IGNORES_ODD_POSITIONS) return positionOf(position);
  const number = typeof position === 'bigint' ? Number(position) : (position ?? CURSOR);
  return number === CURSOR || isWhole(number) ? number : undefined;
}

export function textBytesOf(text: unknown, encoding: unknown): Uint8Array | undefined {
  if (typeof text !== 'string') return undefined;
  const known = isEncoding(encoding) ? encoding : undefined;
  return known?.toLowerCase() === 'hex' && text.length % 2 !== 0 ? undefined : Buffer.from(text, known);
}

export function vectorOf(buffers: unknown): Uint8Array[] | undefined {
  if (!Array.isArray(buffers)) return undefined;
  const views = [...buffers];
  return views.every(ArrayBuffer.isView) ? views.map((view) => bytesOf(view)) : undefined;
}
