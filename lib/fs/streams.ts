// The streams are Node's own. Their option `fs` replaces the calls that they make.
import type { EventEmitter } from 'node:events';
import fs from 'node:fs';
import { nextTick } from '../base/timers.js';
import { bytesOf, openingOf, positionOf } from './arguments.js';
import { Descriptor } from './queue/descriptor.js';
import { SharedFile } from './shared-file.js';

type Callback = (error: unknown, ...results: unknown[]) => void;
type StreamMaker<Stream> = (path: fs.PathLike, options: object) => Stream;

/** What a stream needs of the handle that it was made from. */
export interface StreamOwner extends EventEmitter {
  close(): Promise<void>;
}

/** With room for several chunks, a stream writes them in one trip to a thread. Node's default has room for one. */
const WRITE_BUFFER_BYTES = 256 << 10;

export function withWriteBuffer(options: { readonly highWaterMark?: unknown } | undefined): object {
  return { ...options, highWaterMark: options?.highWaterMark ?? WRITE_BUFFER_BYTES };
}

/** The callback runs outside the promise, so that what a listener throws is an uncaught exception. */
function report(outcome: Promise<unknown>, callback: Callback, data?: unknown): void {
  outcome.then(
    (result) => nextTick(() => callback(null, result, data)),
    (error: unknown) => nextTick(() => callback(error, 0, data)),
  );
}

/** A stream's calls on an open file, in the form that they have in `node:fs`. `close` gives the file up. */
function callsOn(file: SharedFile, close: () => Promise<void>) {
  const transfer = (op: 'read' | 'write', vector: Uint8Array[], position: unknown) =>
    file.use(op, (descriptor) => descriptor[op](vector, positionOf(position)));
  const single =
    (op: 'read' | 'write') =>
    (_fd: number, buffer: Buffer, offset: number, length: number, position: unknown, done: Callback) =>
      report(transfer(op, [bytesOf(buffer, offset, length)], position), done, buffer);
  return {
    read: single('read'),
    write: single('write'),
    writev: (_fd: number, buffers: Buffer[], position: unknown, done: Callback) =>
      report(transfer('write', buffers, position), done, buffers),
    fsync: (_fd: number, done: Callback) =>
      report(
        file.use('fsync', (descriptor) => descriptor.sync(true)),
        done,
      ),
    close: (_fd: number, done: Callback) => report(close(), done),
  };
}

/** The stream keeps the file open until it closes, and then closes the handle. */
export function streamOfHandle<Stream extends { close(): void }>(
  make: StreamMaker<Stream>,
  handle: StreamOwner,
  file: SharedFile,
  options: object | undefined,
): Stream {
  const calls = callsOn(file, () => {
    file.drop();
    return handle.close();
  });
  // A handle makes no call for an empty buffer, and so does not fail even if it is not open for writing.
  const write: typeof calls.write = (fd, buffer, offset, length, position, done) =>
    buffer.length === 0
      ? report(Promise.resolve(0), done, buffer)
      : calls.write(fd, buffer, offset, length, position, done);
  const stream = make('', { ...options, fd: file.fd, fs: { ...calls, write } });
  file.hold();
  handle.on('close', () => stream.close());
  return stream;
}

/**
 * It adds to `options`. The calls are Node's unless qpair opens the file. Node may have to, or a library that has patched
 * the stream.
 */
export function streamOfPath<Stream>(make: StreamMaker<Stream>, path: fs.PathLike, options: object): Stream {
  const { read, write, writev, fsync, close } = fs;
  const calls = { read, write, writev, fsync, close, open };
  function open(givenPath: unknown, flags: unknown, mode: unknown, done: Callback): void {
    const opening = openingOf(givenPath, flags, mode);
    if (opening === undefined) {
      Reflect.apply(fs.open, fs, [givenPath, flags, mode, done]);
      return;
    }
    const opened = Descriptor.open(opening).then((descriptor) => {
      const file = new SharedFile(descriptor, String(opening.path));
      Object.assign(
        calls,
        callsOn(file, () => file.close()),
      );
      return descriptor.fd;
    });
    report(opened, done);
  }
  return make(path, Object.assign(options, { fs: calls }));
}
