import { addAbortSignal, Readable } from 'node:stream';
import { invalid } from '../../base/errors.js';
import { afterDelay, type RealTimer } from '../../base/timers.js';
import { allocate, release } from '../memory/buffers.js';
import type { RequestOptions } from '../types.js';
import { AdaptivePace, FixedPace, type Pace } from './pace.js';
import {
  type Done,
  endStream,
  type ReadStreamOptions,
  roundDown,
  roundUp,
  type StreamDisk,
  whenRoom,
} from './shared.js';

interface ReadAhead {
  readonly buffer: Buffer;
  readonly position: number;
  /** It never rejects: a failure waits here until the bytes before it have been delivered. */
  readonly outcome: Promise<number | Error>;
}

/** A range of bytes, read ahead. Each chunk is a whole buffer from `allocate()`, and belongs to the reader. */
export class DiskReadStream extends Readable {
  readonly #disk: StreamDisk;
  readonly #pace: Pace;
  readonly #request: RequestOptions;
  readonly #autoClose: boolean;
  readonly #unitBytes: number;
  readonly #start: number;
  /** Just past the last byte wanted. */
  readonly #stop: number;
  readonly #ahead: ReadAhead[] = [];
  /** Resolves once the requests whose data was given up are over. */
  #abandoned: Promise<unknown> | undefined;
  #next: number;
  /** Set before the last chunk is pushed, as its listener may ask for more. */
  #ended = false;
  /** Whether the reader waits for a chunk. */
  #wanted = false;
  #stallTimer: RealTimer | undefined;

  constructor(disk: StreamDisk, options: ReadStreamOptions) {
    const { highWaterMark, depth, signal } = options;
    const start = Number(options.start ?? 0);
    const end = Number(options.end ?? Infinity);
    if (end < start) {
      throw invalid(`createReadStream has end ${end} before start ${start}`, 'end is the last byte to read');
    }
    const unitBytes = disk.info.direct ? disk.info.blockSize : 1;
    const pace = (highWaterMark ?? depth) === undefined ? new AdaptivePace() : new FixedPace(highWaterMark, depth);
    super({ highWaterMark: roundUp(pace.chunkBytes, unitBytes) });
    this.#disk = disk;
    this.#pace = pace;
    this.#request = { annotation: options.annotation };
    this.#autoClose = options.autoClose ?? false;
    this.#unitBytes = unitBytes;
    this.#start = start;
    this.#stop = end + 1;
    this.#next = roundDown(start, unitBytes);
    if (signal !== undefined) addAbortSignal(signal, this);
  }

  override _read(): void {
    if (!this.#ended) this.#deliver().catch((error: Error) => this.destroy(error));
  }

  override _destroy(error: Error | null, done: Done): void {
    this.#stallTimer?.close();
    this.#abandon().then(() => endStream(this.#disk, this.#autoClose, error ?? undefined, done));
  }

  async #deliver(): Promise<void> {
    this.#wanted = true;
    this.#readAhead();
    const { buffer, position, outcome } = this.#ahead[0];
    const bytes = await outcome;
    if (this.destroyed) return;
    if (bytes instanceof Error) throw bytes;
    this.#ahead.shift();
    this.#pace.delivered(buffer.length);
    this.#wanted = false;
    this.#ended = bytes < buffer.length || position + bytes >= this.#stop;
    if (this.#ended) this.#abandon();
    else this.#watchForStall();
    const chunk = cut(buffer, Math.max(0, this.#start - position), Math.min(bytes, this.#stop - position));
    if (chunk.length > 0) this.push(chunk);
    if (this.#ended) this.push(null);
  }

  #readAhead(): void {
    while (this.#next < this.#stop) {
      const position = this.#next;
      // Another process may have grown the file, so its known size only limits how much is read at a time.
      const knownBytes = this.#disk.info.size - position;
      if (this.#ahead.length > 0 && (knownBytes <= 0 || !this.#pace.allowsMore(this.#ahead.length))) return;
      const wanted = Math.min(this.#pace.chunkBytes, this.#stop - position, knownBytes > 0 ? knownBytes + 1 : Infinity);
      const buffer = allocate(roundUp(wanted, this.#unitBytes));
      const reading = whenRoom(this.#disk, () => this.#disk.read(buffer, position, this.#request));
      this.#ahead.push({ buffer, position, outcome: reading.catch((error: Error) => error) });
      this.#pace.requested(buffer.length);
      this.#next += buffer.length;
    }
  }

  #watchForStall(): void {
    const { stallMs } = this.#pace;
    if (stallMs === undefined || this.#ahead.length === 0) return;
    const onStall = () => this.#wanted || this.#abandon();
    this.#stallTimer = this.#stallTimer?.refresh() ?? afterDelay(onStall, stallMs).unref();
  }

  /** Gives up what has been read ahead. If the stream goes on, it reads that again. */
  #abandon(): Promise<unknown> {
    const unread = this.#ahead.splice(0);
    this.#next = unread[0]?.position ?? this.#next;
    this.#pace.reset();
    const released = unread.map(({ buffer, outcome }) => outcome.then(() => release(buffer)));
    this.#abandoned = Promise.all([this.#abandoned, ...released]).then(() => {});
    return this.#abandoned;
  }
}

/** A part of a buffer, in memory of its own size: a view would keep all of the buffer from being reused. */
function cut(buffer: Buffer, from: number, to: number): Buffer {
  if (from === 0 && to === buffer.length) return buffer;
  const part = allocate(Math.max(0, to - from));
  buffer.copy(part, 0, Math.min(from, to), to);
  release(buffer);
  return part;
}
