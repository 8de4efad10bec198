// One measurement of streams, in a process of its own. It sends its figure to the suite.
import { once } from 'node:events';
import { createReadStream, createWriteStream } from 'node:fs';
import { open as openHandle } from 'node:fs/promises';
import { createServer } from 'node:http';
import type { AddressInfo } from 'node:net';
import type { Readable, Writable } from 'node:stream';
import { pipeline } from 'node:stream/promises';
import { setTimeout as sleep } from 'node:timers/promises';

export interface Trial {
  readonly action: 'write' | 'read' | 'stall';
  /** The module that exports qpair's `open`, or undefined for `node:fs`. */
  readonly library: string | undefined;
  readonly path: string;
  readonly bytes: number;
  readonly downloads: number;
}

interface Streams {
  read(): Readable;
  write(): Writable;
  flush(): Promise<void>;
}

const CHUNK_BYTES = 64 << 10;
const STALL_MS = 3000;

async function streamsOf({ library, path }: Trial): Promise<Streams> {
  if (library === undefined) {
    const handle = await openHandle(path, 'r+');
    const options = { fd: handle.fd, start: 0, autoClose: false };
    return {
      read: () => createReadStream('', options),
      write: () => createWriteStream('', options),
      flush: () => handle.datasync(),
    };
  }
  const { open }: typeof import('qpair') = await import(library);
  const disk = await open(path, { write: true });
  return { read: () => disk.createReadStream(), write: () => disk.createWriteStream(), flush: () => disk.flush() };
}

async function bytesPerSecond(bytes: number, transfer: () => Promise<void>): Promise<number> {
  const startMs = performance.now();
  await transfer();
  return bytes / ((performance.now() - startMs) / 1000);
}

async function write(streams: Streams, { bytes }: Trial): Promise<number> {
  const chunks = Array(bytes / CHUNK_BYTES).fill(Buffer.alloc(CHUNK_BYTES, 'data'));
  return bytesPerSecond(bytes, async () => {
    await pipeline(chunks, streams.write());
    await streams.flush();
  });
}

async function read(streams: Streams, { bytes }: Trial): Promise<number> {
  return bytesPerSecond(bytes, async () => {
    let total = 0;
    for await (const chunk of streams.read()) total += chunk.length;
    if (total !== bytes) throw new Error(`the stream gave ${total} bytes of ${bytes}`);
  });
}

/** The growth of resident memory for each download whose client reads nothing. The suite is those clients. */
async function stall(streams: Streams, { downloads }: Trial): Promise<number> {
  const server = createServer((_, response) => streams.read().pipe(response)).listen(0, '127.0.0.1');
  await once(server, 'listening');
  const before = process.memoryUsage.rss();
  process.send?.({ port: (server.address() as AddressInfo).port });
  await once(process, 'message');
  await sleep(STALL_MS);
  globalThis.gc?.();
  await sleep(100);
  return (process.memoryUsage.rss() - before) / downloads;
}

const trial: Trial = JSON.parse(process.argv[2]);
const figure = await { write, read, stall }[trial.action](await streamsOf(trial), trial);
process.send?.({ figure }, () => process.exit());
