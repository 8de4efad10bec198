// Every way in which the library waits, as steps that each resolve to true. They use no timer themselves, so a step
// that depends on a fake one never ends.
import { once } from 'node:events';
import { readFileSync } from 'node:fs';
import { stat } from 'node:fs/promises';
import { join } from 'node:path';

const BLOCK = 4096;
const WRITABLE = { write: true, create: true };
const codeOf = (promise) => promise.catch((error) => error.code);

/** `open` and the others come from `qpair`, so that the caller decides when it is imported. */
export function waitsOf({ open, serve, discover }, directory) {
  let files = 0;
  const newFile = () => join(directory, `${files++}.bin`);

  async function using(target, options, use) {
    const disk = await open(target, options);
    return use(disk).finally(() => disk.close());
  }

  async function roundTrip(disk) {
    const written = Buffer.alloc(BLOCK, 'round trip');
    await Promise.all([0, 1, 2, 3].map((block) => disk.write(written, block * BLOCK)));
    await disk.flush();
    const read = disk.allocate(BLOCK);
    // Enough requests in a row that the disk must yield to the event loop between them.
    for (let count = 0; count < 40; count++) await disk.read(read, (count % 4) * BLOCK);
    // A blocking call would stop the NVMe/TCP target, which runs on this thread.
    return read.equals(written) && (disk.info.engine === 'tcp' || disk.readSync(read, 0) === BLOCK);
  }

  const onSim = (policy) => () => using('sim:', { write: true, policy }, roundTrip);
  const onFile = (options) => () => using(newFile(), { ...WRITABLE, ...options }, roundTrip);
  const policies = (names) => ({
    ...Object.fromEntries(names.map((name) => [`the ${name} policy`, onSim(name)])),
    'a side core': onSim({ name: 'cinterrupts', sideCore: true }),
  });

  const requests = {
    'a direct file': onFile({}),
    'a cached file': onFile({ direct: false }),
    'Linux AIO': onFile({ engine: 'aio' }),
    'the thread pool': onFile({ engine: 'threads' }),
    'timeoutMs that passes': () =>
      using('sim:latency=200ms', {}, async (disk) => {
        return (await codeOf(disk.read(disk.allocate(BLOCK), 0, { timeoutMs: 5 }))) === 'ERR_QPAIR_TIMEOUT';
      }),
    'timeoutMs that does not keep the process alive': () =>
      using('sim:', {}, async (disk) => (await disk.read(disk.allocate(BLOCK), 0, { timeoutMs: 3_600_000 })) === BLOCK),
    'ready()': () =>
      using('sim:', { depth: 1, maxWaiting: 0 }, async (disk) => {
        const read = () => disk.read(disk.allocate(BLOCK), 0);
        const counts = await Promise.all([read(), disk.ready().then(read), disk.ready().then(read)]);
        return counts.every((count) => count === BLOCK);
      }),
    'a lock that is held': () =>
      using(newFile(), WRITABLE, async (holder) => {
        await holder.lock();
        return (await codeOf(using(holder.info.target, {}, (disk) => disk.lock({ timeoutMs: 20 })))) === 'EBUSY';
      }),
    'qpair/fs': async () => {
      const [fs, path] = [await import('qpair/fs'), newFile()];
      await fs.writeFile(path, Buffer.alloc(4 << 20));
      return (await fs.readFile(path)).length === 4 << 20;
    },
    'NVMe/TCP': () =>
      using('sim:', { write: true }, async (disk) => {
        const server = await serve(disk, { port: 0, write: true, onWarning: () => {} });
        const found = await discover(`nvme+tcp://127.0.0.1:${server.info.port}`);
        return using(found[0].target, { write: true }, roundTrip).finally(server.close);
      }),
  };

  const streams = {
    'both streams': () =>
      using(newFile(), WRITABLE, async (disk) => {
        const written = Buffer.alloc(1_000_001, 'stream');
        await once(disk.createWriteStream({ durable: true }).end(written), 'close');
        return Buffer.concat(await disk.createReadStream().toArray()).equals(written);
      }),
    'the streams of qpair/fs': async () => {
      const [fs, path] = [await import('qpair/fs'), newFile()];
      await once(fs.createWriteStream(path).end('text'), 'close');
      return (await fs.createReadStream(path, 'utf8').toArray()).join('') === 'text';
    },
    'an idle write stream': () =>
      using(newFile(), WRITABLE, async (disk) => {
        const stream = disk.createWriteStream();
        stream.write('idle');
        while ((await stat(disk.info.target)).size === 0);
        await once(stream.end(), 'close');
        return readFileSync(disk.info.target, 'utf8') === 'idle';
      }),
    'a write stream that fails': () =>
      using('sim:errors=100%', { write: true }, async (disk) => {
        const stream = disk.createWriteStream({ highWaterMark: BLOCK });
        stream.write(Buffer.alloc(BLOCK));
        return (await once(stream, 'error'))[0].code === 'EIO';
      }),
  };

  return { policies, requests, streams };
}
