import { addAbortSignal, Writable } from 'node:stream';
import { QpairError } from '../../base/errors.js';
import { Mark } from '../../base/request.js';
import type { DiskCore } from '../core.js';
import type { Request } from '../request.js';
import { type Done, endStream, type StreamDisk, type WriteStreamOptions, whenRoom } from './shared.js';
import { Writer } from './writer.js';

/**
 * The stream behind `createWriteStream`. It acknowledges a chunk, by calling its callback, as soon as the `Writer` has
 * copied it. From then on the disk is responsible for writing those bytes, even if the stream is destroyed.
 */
export class DiskWriteStream extends Writable {
  readonly #disk: StreamDisk;
  readonly #core: DiskCore;
  readonly #writer: Writer;
  readonly #options: WriteStreamOptions;

  /** `mark` is for a stream with no annotation. */
  constructor(disk: StreamDisk, core: DiskCore, mark: Request['mark'], options: WriteStreamOptions) {
    const { annotation, signal } = options;
    const onFailure = (error: Error) => void Promise.resolve().then(() => this.destroy(error));
    const writer = new Writer(core, options, annotation === undefined ? mark : Mark[annotation], onFailure);
    super({ highWaterMark: writer.requestBytes });
    this.#disk = disk;
    this.#core = core;
    this.#writer = writer;
    this.#options = options;
    if (signal !== undefined) addAbortSignal(signal, this);
  }

  override _write(chunk: Buffer, _encoding: BufferEncoding, done: Done): void {
    this.#append(chunk).then(() => done(), done);
  }

  override _final(done: Done): void {
    this.#finish().then(() => done(), done);
  }

  override _destroy(error: Error | null, done: Done): void {
    this.#end(error).then((reported) => endStream(this.#disk, this.#options.autoClose, reported, done));
  }

  async #append(chunk: Buffer): Promise<void> {
    for (let taken = this.#writer.take(chunk, 0); taken < chunk.length; taken = this.#writer.take(chunk, taken)) {
      await this.#writer.room();
      if (!this.destroyed) continue;
      const reason = `a stream to ${this.#disk.info.target} was destroyed with a chunk half taken`;
      throw this.errored ?? new QpairError('ERR_QPAIR_ABORTED', reason, { cure: 'end() it to write all' });
    }
  }

  async #finish(): Promise<void> {
    await this.#writer.finish();
    if (this.#writer.failure !== undefined) throw this.#writer.failure;
    if (this.#options.durable && !this.destroyed) await whenRoom(this.#disk, () => this.#disk.flush());
  }

  /** Resolves to the error that the stream ends with. */
  async #end(error: Error | null): Promise<Error | undefined> {
    await this.#writer.finish();
    const reported = error ?? this.#writer.failure;
    if (reported !== undefined) this.#core.noteReported(reported);
    return reported;
  }
}
