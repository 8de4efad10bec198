import { EventEmitter } from 'node:events';
import { type BigIntStats, constants, type ReadStream, type Stats, type WriteStream } from 'node:fs';
import { createInterface, type Interface } from 'node:readline';
import { Lease } from '../disk/lease.js';
import * as given from './arguments.js';
import { readContents, writeContents } from './contents.js';
import { stateError, throwIfAborted } from './errors.js';
import { byNode, createReadStream, createWriteStream } from './node.js';
import type { Descriptor } from './queue/descriptor.js';
import { SharedFile } from './shared-file.js';
import { streamOfHandle, withWriteBuffer } from './streams.js';
import { webStreamOf } from './web-stream.js';

/** A vectored read fills no more buffers than this, which is IOV_MAX. */
const MAX_READ_VECTORS = 1024;

// Private fields would not work through a proxy, such as one that traces a handle's calls.
const LEASE = Symbol('lease');
const HAS_WEB_STREAM = Symbol('hasWebStream');

/** Behaves as the `FileHandle` of `node:fs/promises`, whose documentation is the contract of every method. */
export class FileHandle extends EventEmitter {
  readonly [LEASE]: Lease<SharedFile>;
  [HAS_WEB_STREAM] = false;

  constructor(descriptor: Descriptor, path: string) {
    super();
    this[LEASE] = new Lease(new SharedFile(descriptor, path));
  }

  get fd(): number {
    return this[LEASE].core.fd;
  }

  read(first?: unknown, offset?: unknown, length?: unknown, position?: unknown): Promise<object> {
    return this[LEASE].core.use('read', async (file) => {
      const span = given.readSpanOf(first, offset, length, position);
      if (span === undefined) return byNode('read', file.fd, first);
      const { buffer } = span;
      const bytes = given.bytesIn(span);
      const at = given.readPositionOf(span.position);
      let bytesRead = 0;
      if (bytes === undefined || at === undefined) {
        bytesRead = await byNode('read', file.fd, buffer, span.offset, span.length, at ?? span.position);
      } else if (bytes.length > 0) {
        bytesRead = await file.read([bytes], at);
      }
      return { __proto__: null, bytesRead, buffer };
    });
  }

  readv(buffers: unknown, position?: unknown): Promise<object> {
    return this[LEASE].core.use('readv', async (file) => {
      const vector = given.vectorOf(buffers)?.slice(0, MAX_READ_VECTORS);
      const bytesRead = await (vector?.length
        ? file.read(vector, given.positionOf(position))
        : byNode('readv', file.fd, buffers, position));
      return { __proto__: null, bytesRead, buffers };
    });
  }

  write(buffer: unknown, second?: unknown, third?: unknown, position?: unknown): Promise<object> {
    return this[LEASE].core.use('write', async (file) => {
      let bytesWritten = 0;
      if (!ArrayBuffer.isView(buffer)) {
        const bytes = typeof second === 'bigint' ? undefined : given.textBytesOf(buffer, third);
        bytesWritten = await (bytes === undefined
          ? byNode('write', file.fd, buffer, second, third)
          : file.write([bytes], given.positionOf(second)));
      } else if (buffer.byteLength > 0) {
        const span = given.writeSpanOf(buffer, second, third, position);
        const bytes = given.bytesIn(span);
        bytesWritten = await (bytes === undefined
          ? byNode('write', file.fd, buffer, span.offset, span.length, span.position)
          : file.write([bytes], given.positionOf(span.position)));
      }
      return { __proto__: null, bytesWritten, buffer };
    });
  }

  writev(buffers: unknown, position?: unknown): Promise<object> {
    return this[LEASE].core.use('writev', async (file) => {
      const vector = given.vectorOf(buffers);
      let bytesWritten = 0;
      if (vector === undefined) bytesWritten = await byNode('writev', file.fd, buffers, position);
      else if (vector.length > 0) bytesWritten = await file.write(vector, given.positionOf(position));
      return { __proto__: null, bytesWritten, buffers };
    });
  }

  readFile(givenOptions?: unknown): Promise<Buffer | string> {
    return this[LEASE].core.use('readFile', async (file) => {
      const options = given.wholeFileOptionsOf(givenOptions);
      if (options === undefined) return byNode('readFile', file.fd, givenOptions);
      throwIfAborted(options.signal);
      const { mode, size } = await file.stat(false);
      return readContents(file, (Number(mode) & constants.S_IFMT) === constants.S_IFREG ? Number(size) : 0, options);
    });
  }

  writeFile(data: unknown, givenOptions?: unknown): Promise<void> {
    return this[LEASE].core.use('writeFile', async (file) => {
      const options = given.wholeFileOptionsOf(givenOptions);
      const content = options && given.contentOf(data, options.encoding);
      if (options === undefined || content === undefined) return byNode('writeFile', file.fd, data, givenOptions);
      await writeContents(file, content, options);
    });
  }

  appendFile(data: unknown, options?: unknown): Promise<void> {
    return this.writeFile(data, options);
  }

  stat(options: { readonly bigint?: unknown } = {}): Promise<Stats | BigIntStats> {
    return this[LEASE].core.use('fstat', (file) => file.stat(options.bigint === true));
  }

  truncate(length: unknown = 0): Promise<void> {
    return this[LEASE].core.use('ftruncate', (file) =>
      Number.isSafeInteger(length) ? file.truncate(Math.max(0, Number(length))) : byNode('ftruncate', file.fd, length),
    );
  }

  sync(): Promise<void> {
    return this[LEASE].core.use('fsync', (file) => file.sync(true));
  }

  datasync(): Promise<void> {
    return this[LEASE].core.use('fdatasync', (file) => file.sync(false));
  }

  chmod(mode: unknown): Promise<void> {
    return this[LEASE].core.use('fchmod', (file) => file.settled().then(() => byNode('fchmod', file.fd, mode)));
  }

  chown(uid: unknown, gid: unknown): Promise<void> {
    return this[LEASE].core.use('fchown', (file) => file.settled().then(() => byNode('fchown', file.fd, uid, gid)));
  }

  utimes(atime: unknown, mtime: unknown): Promise<void> {
    return this[LEASE].core.use('futimes', (file) =>
      file.settled().then(() => byNode('futimes', file.fd, atime, mtime)),
    );
  }

  createReadStream(options?: object): ReadStream {
    return streamOfHandle(createReadStream, this, this[LEASE].core, options);
  }

  createWriteStream(options?: object): WriteStream {
    return streamOfHandle(createWriteStream, this, this[LEASE].core, withWriteBuffer(options));
  }

  readLines(options?: object): Interface {
    return createInterface({ input: this.createReadStream(options), crlfDelay: Infinity });
  }

  readableWebStream(options: { readonly autoClose?: unknown } = {}): ReadableStream<Uint8Array> {
    if (this.fd === -1) throw stateError('closed');
    if (this[LEASE].core.closing !== undefined) throw stateError('closing');
    if (this[HAS_WEB_STREAM]) throw stateError('locked');
    this[HAS_WEB_STREAM] = true;
    return webStreamOf(this, this[LEASE].core, options.autoClose === true);
  }

  /** It is bound, as Node's is. */
  readonly close = (): Promise<void> => {
    const file = this[LEASE].core;
    if (file.fd === -1) return Promise.resolve();
    if (file.closing !== undefined) return file.closing;
    const closing = file.close();
    this.emit('close');
    return closing;
  };

  [Symbol.asyncDispose](): Promise<void> {
    return this.close();
  }
}
