import { execFileSync, spawn } from 'node:child_process';
import { once } from 'node:events';
import nodeFs, { mkdirSync, rmSync, statSync, writeFileSync } from 'node:fs';
import { createServer, type ServerResponse } from 'node:http';
import type { AddressInfo } from 'node:net';
import { join } from 'node:path';
import { pipeline } from 'node:stream/promises';
import { setTimeout } from 'node:timers/promises';
import { fileURLToPath } from 'node:url';
import { costOfStep, costOfWork, type StepCost } from './cost.js';

type Library = typeof nodeFs.promises & Pick<typeof nodeFs, 'createReadStream' | 'createWriteStream'>;

const AT_ONCE = 16;
const SMALL = Buffer.alloc(6000, 'data');
const SMALL_FILES = 1000;
const RANGE_BYTES = 16 << 10;
const RANGES = 1024;
const COPY_BYTES = 256 << 20;
const CLIENT = fileURLToPath(new URL('range-client.js', import.meta.url));

/** Keeps `AT_ONCE` steps going. Each gets a number that no other has had. */
function costAtOnce(seconds: number, step: (count: number) => Promise<void>): Promise<StepCost> {
  let count = 0;
  return costOfWork(seconds, async (endMs) => {
    const first = count;
    const lane = async () => {
      while (performance.now() < endMs) await step(count++);
    };
    await Promise.all(Array.from({ length: AT_ONCE }, lane));
    return count - first;
  });
}

/** The cost is the server's alone. Its client is another process, which checks every response. */
async function costOfRanges(
  directory: string,
  seconds: number,
  respond: (path: string, start: number, response: ServerResponse) => Promise<void> | void,
): Promise<StepCost> {
  const path = join(directory, 'object');
  writeFileSync(path, Buffer.alloc(RANGES * RANGE_BYTES, 'data'));
  let served = 0;
  const server = createServer((request, response) => {
    served++;
    const start = Number.parseInt(request.headers.range?.slice('bytes='.length) ?? '', 10);
    const range = `bytes ${start}-${start + RANGE_BYTES - 1}/*`;
    response.writeHead(206, { 'content-length': RANGE_BYTES, 'content-range': range });
    void respond(path, start, response);
  });
  await once(server.listen(0, '127.0.0.1'), 'listening');
  const settings = [(server.address() as AddressInfo).port, AT_ONCE, RANGES, RANGE_BYTES].map(String);
  const client = spawn(process.execPath, [CLIENT, ...settings], { stdio: ['pipe', 'ignore', 'inherit'] });
  const cost = await costOfWork(seconds, async (endMs) => {
    const first = served;
    await setTimeout(endMs - performance.now());
    return served - first;
  });
  client.stdin.end();
  const [status] = await once(client, 'exit');
  server.close().closeAllConnections();
  if (status !== 0) throw new Error('the client failed');
  return cost;
}

const WORK = {
  readFile(fs: Library, directory: string, seconds: number) {
    const paths = Array.from({ length: SMALL_FILES }, (_, index) => join(directory, String(index)));
    for (const path of paths) writeFileSync(path, SMALL);
    return costAtOnce(seconds, async (count) => {
      if ((await fs.readFile(paths[count % SMALL_FILES])).length !== SMALL.length) throw new Error('a short file');
    });
  },
  writeFile: (fs: Library, directory: string, seconds: number) =>
    costAtOnce(seconds, (count) => fs.writeFile(`${directory}/${count}`, SMALL)),
  rangeByHandle: (fs: Library, directory: string, seconds: number) =>
    costOfRanges(directory, seconds, async (path, start, response) => {
      const handle = await fs.open(path);
      const { buffer } = await handle.read(Buffer.allocUnsafe(RANGE_BYTES), 0, RANGE_BYTES, start);
      await handle.close();
      response.end(buffer);
    }),
  rangeByStream: (fs: Library, directory: string, seconds: number) =>
    costOfRanges(directory, seconds, (path, start, response) => {
      fs.createReadStream(path, { start, end: start + RANGE_BYTES - 1 }).pipe(response);
    }),
  copy(fs: Library, directory: string, seconds: number) {
    const [from, to] = [join(directory, 'from'), join(directory, 'to')];
    writeFileSync(from, Buffer.alloc(COPY_BYTES, 'data'));
    return costOfStep(seconds, async () => {
      await pipeline(fs.createReadStream(from), fs.createWriteStream(to));
      if (statSync(to).size !== COPY_BYTES) throw new Error('a short copy');
      rmSync(to);
    });
  },
};

export interface SwapTrial {
  readonly library: 'qpair/fs' | 'node:fs';
  readonly work: keyof typeof WORK;
  /** The trial makes it, and removes it. */
  readonly directory: string;
  readonly seconds: number;
}

export async function swap({ library, work, directory, seconds }: SwapTrial): Promise<StepCost> {
  const { createReadStream, createWriteStream, promises } = nodeFs;
  const fs = library === 'qpair/fs' ? await import('qpair/fs') : { ...promises, createReadStream, createWriteStream };
  mkdirSync(directory);
  try {
    return await WORK[work](fs, directory, seconds);
  } finally {
    rmSync(directory, { recursive: true });
    // The next trial must not pay for this one's write-back.
    execFileSync('sync', ['--file-system', join(directory, '..')]);
  }
}
