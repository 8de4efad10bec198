import { codeOf } from '../../base/errors.js';
import { boolean, checkOptions, integer } from '../../base/input/check.js';
import { annotation, position, signal } from '../checker.js';
import type { Annotation, DiskInfo, Position, RequestOptions } from '../types.js';

interface StreamOptions {
  /** The position of the first byte: 0 by default. It need not be aligned. */
  start?: Position | undefined;
  /** The bytes in each request, rounded up to whole blocks: 256 KiB by default, and at most 64 MiB. */
  highWaterMark?: number | undefined;
  /** How many requests to keep in flight: 4 by default, and at most 256. */
  depth?: number | undefined;
  /** Marks each request. */
  annotation?: Annotation | undefined;
  /** Destroys the stream. */
  signal?: AbortSignal | undefined;
  /** Closes the disk when the stream ends, fails or is destroyed. The default is false. */
  autoClose?: boolean | undefined;
}

/** With neither `highWaterMark` nor `depth`, a read stream reads only as far ahead as its reader's pace calls for. */
export interface ReadStreamOptions extends StreamOptions {
  /** The position of the last byte, included as in `node:fs`. By default the stream runs to the end of the target. */
  end?: Position | undefined;
}

export interface WriteStreamOptions extends StreamOptions {
  /** The stream finishes only once all of it is on the medium. */
  durable?: boolean | undefined;
}

export const DEFAULT_REQUEST_BYTES = 256 << 10;
export const DEFAULT_DEPTH = 4;

const SHARED_CHECKS = {
  start: position,
  highWaterMark: integer(1, 64 << 20),
  depth: integer(1, 256),
  annotation,
  signal,
  autoClose: boolean,
};
const READ_CHECKS = {
  ...SHARED_CHECKS,
  end: (value: unknown, what: string) => (value === Infinity ? Infinity : position(value, what)),
};
const WRITE_CHECKS = { ...SHARED_CHECKS, durable: boolean };

export function readOptions(options: ReadStreamOptions | undefined): ReadStreamOptions {
  return checkOptions<ReadStreamOptions>('createReadStream', options, READ_CHECKS);
}

export function writeOptions(options: WriteStreamOptions | undefined): WriteStreamOptions {
  return checkOptions<WriteStreamOptions>('createWriteStream', options, WRITE_CHECKS);
}

/** What the streams need of a disk. */
export interface StreamDisk {
  readonly info: DiskInfo;
  read(buffer: Uint8Array, position: Position, options?: RequestOptions): Promise<number>;
  flush(): Promise<void>;
  ready(): Promise<void>;
  close(): Promise<void>;
}

export type Done = (error?: Error | null) => void;

export function roundDown(bytes: number, unitBytes: number): number {
  return bytes - (bytes % unitBytes);
}

export function roundUp(bytes: number, unitBytes: number): number {
  return Math.ceil(bytes / unitBytes) * unitBytes;
}

/** A stream has back-pressure of its own, so it waits for room where a lone request would be refused. */
export async function whenRoom<T>(disk: StreamDisk, request: () => Promise<T>): Promise<T> {
  for (;;) {
    try {
      return await request();
    } catch (error) {
      if (codeOf(error) !== 'ERR_QPAIR_BUSY') throw error;
      await disk.ready();
    }
  }
}

/** The last step of destroying a stream. A stream emits only one error, so a second one becomes a warning. */
export function endStream(
  disk: StreamDisk,
  autoClose: boolean | undefined,
  error: Error | undefined,
  done: Done,
): void {
  const onFailure = (closeError: Error) => {
    if (error !== undefined && error !== closeError) process.emitWarning(closeError);
    done(error ?? closeError);
  };
  if (autoClose) disk.close().then(() => done(error), onFailure);
  else done(error);
}
