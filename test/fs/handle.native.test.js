// Unusual files, unusual uses, and handles that are abandoned.
import { AsyncLocalStorage } from 'node:async_hooks';
import { once } from 'node:events';
import { closeSync, constants, readFileSync, readSync, writeFileSync } from 'node:fs';
import nodeFs from 'node:fs/promises';
import { text } from 'node:stream/consumers';
import { Worker } from 'node:worker_threads';
import fs from 'qpair/fs';
import { expect, test } from 'vitest';
import { system } from '#lib/base/system.js';
import { poolStats } from '#lib/disk/memory/pool.js';
import { noise } from '../conformance/model.js';
import { runScript } from '../support/child.js';
import { newFile, newLoopDevice, newPath, openForTest } from '../support/files.js';
import { newPipe, opened, times } from './fixtures.js';
import { openFiles, untilClosed } from './support.js';

test.for(['r', 'r+'])('a file that is only partly cached reads whole, with the flag %s', async (flag) => {
  const bytes = noise(2, 4 << 20);
  const [path, smallPath] = [newFile(bytes), newFile(bytes.subarray(0, 50_000))];
  for (const [name, length] of [
    [path, bytes.length],
    [smallPath, 50_000],
  ]) {
    const handle = await opened(name, flag);
    await handle.sync();
    for (const read of [
      () => fs.readFile(name, { flag }),
      async () => (await handle.read(Buffer.alloc(length))).buffer,
    ]) {
      system().dropCache(handle.fd);
      readSync(handle.fd, Buffer.alloc(1), 0, 1, 0);
      expect((await read()).equals(bytes.subarray(0, length))).toBe(true);
    }
    expect((await handle.read()).bytesRead).toBe(0);
  }
});

test('thousands of files can be written and read at once', async () => {
  const prefix = newPath();
  await Promise.all(times(3000, (index) => fs.writeFile(prefix + index, `file ${index}`)));
  expect(await Promise.all(times(3000, (index) => fs.readFile(prefix + index, 'utf8')))).toEqual(
    times(3000, (index) => `file ${index}`),
  );
  expect(openFiles(prefix)).toEqual([]);
});

test("its requests and a disk's share one queue, and each gets its own results", async () => {
  const bytes = noise(3, 1 << 20);
  const path = newFile(bytes);
  const block = (index) => bytes.subarray(index * 4096, (index + 1) * 4096);
  const blocking = await openForTest(path);
  const byDisk = async (index) => {
    const disk = await openForTest(path, { policy: index % 2 === 0 ? 'interrupt' : 'pas' });
    const buffer = disk.allocate(4096);
    await disk.read(buffer, index * 4096);
    await disk.close();
    return buffer;
  };
  const byHandle = async (index) => {
    const handle = await fs.open(path);
    const reading = handle.read(Buffer.alloc(4096), 0, 4096, index * 4096);
    // The blocking call submits the handle's request, and may reap it.
    blocking.readSync(blocking.allocate(4096), 0);
    await handle.close();
    return (await reading).buffer;
  };
  for (let round = 0; round < 5; round++) {
    const blocks = await Promise.all(times(60, (index) => (index % 3 === 0 ? byDisk : byHandle)(index)));
    expect(blocks.filter((buffer, index) => !buffer.equals(block(index)))).toEqual([]);
  }
});

test('pipes work, and a read does not hold up the write that it waits for', async () => {
  const path = newPipe();
  const bytes = noise(4, 1 << 20);
  const [read] = await Promise.all([fs.readFile(path), fs.writeFile(path, bytes)]);
  expect(read.equals(bytes)).toBe(true);
  fs.createWriteStream(path).end('streamed');
  expect(await text(fs.createReadStream(path))).toBe('streamed');
  const handle = await opened(path, 'r+');
  const [{ bytesRead }] = await Promise.all([handle.read(), handle.write('ping')]);
  expect(bytesRead).toBe(4);
  await expect(handle.read({ position: 0 })).rejects.toMatchObject({ code: 'ESPIPE', syscall: 'read' });
  const impatient = await opened(path, constants.O_RDONLY | constants.O_NONBLOCK);
  await expect(impatient.read()).rejects.toMatchObject({ code: 'EAGAIN' });
});

test.for(['/proc/self/cmdline', '/proc/filesystems', '/sys/devices/system/cpu/online', '/dev/null'])(
  '%s reads as it does with node:fs',
  async (path) => {
    const expected = await nodeFs.readFile(path, 'utf8');
    expect(await fs.readFile(path, 'utf8')).toBe(expected);
    expect(await (await opened(path)).readFile('utf8')).toBe(expected);
    expect(await text(fs.createReadStream(path))).toBe(expected);
  },
);

test('a device fills a large buffer, and a full one fails a write', async () => {
  expect((await (await opened('/dev/zero')).read(Buffer.alloc(3 << 20))).bytesRead).toBe(3 << 20);
  const expected = await nodeFs.writeFile('/dev/full', 'x').catch((error) => error);
  expect({ ...(await fs.writeFile('/dev/full', 'x').catch((error) => error)) }).toEqual({ ...expected });
});

test('a block device is a file like any other', async (context) => {
  const { device, file } = newLoopDevice(context, { contents: 'first' });
  const handle = await opened(device, 'r+');
  expect((await handle.read(Buffer.alloc(5))).buffer.toString()).toBe('first');
  await handle.write(', second');
  await handle.datasync();
  expect(readFileSync(file).toString('utf8', 0, 13)).toBe('first, second');
});

test('a buffer that is detached before its write is over is written whole, or fails the write', async () => {
  await fs.writeFile(newPath(), Buffer.alloc(512 << 10, 'secret'));
  const path = newPath();
  const handle = await opened(path, 'w+');
  const detached = (method, length) => {
    const bytes = new Uint8Array(length).fill(1);
    const writing = handle[method](bytes);
    structuredClone(bytes.buffer, { transfer: [bytes.buffer] });
    return writing.then(
      (result) => result?.bytesWritten,
      ({ code }) => code,
    );
  };
  expect(await Promise.all([detached('write', 1000), detached('write', 1000)])).toEqual([1000, 1000]);
  // The write must wait for the read, and so has not copied its buffer.
  expect((await Promise.all([handle.read(), detached('write', 1000)]))[1]).toBe('ERR_INVALID_STATE');
  expect(await detached('write', 6 << 20)).toBe('ERR_INVALID_STATE');
  expect(await detached('writeFile', 2 << 20)).toBe('ERR_INVALID_STATE');
  expect(new Set(readFileSync(path))).toEqual(new Set([1]));
});

test('a web stream that fails leaves its handle able to close', async () => {
  const handle = await fs.open(newPath(), 'w');
  await expect(text(handle.readableWebStream())).rejects.toMatchObject({ code: 'EBADF' });
  await handle.close();
  expect(handle.fd).toBe(-1);
});

test('closing a handle ends its streams', async () => {
  const path = newFile(noise(5, 1 << 20));
  const handle = await fs.open(path);
  const stream = fs.createReadStream(null, { fd: handle, autoClose: false });
  const reader = handle.readableWebStream().getReader();
  await Promise.all([handle.close(), once(stream, 'close')]);
  expect(await reader.read()).toEqual({ done: true, value: undefined });
  expect(openFiles(path)).toEqual([]);
});

test('a stream of a path closes its file, unless the program is to', async () => {
  const path = newFile(noise(6, 1 << 20));
  for await (const _chunk of fs.createReadStream(path)) break;
  fs.createWriteStream(path, { flags: 'a' }).destroy();
  await untilClosed(path, 'a stream');
  const kept = fs.createReadStream(path, { autoClose: false });
  await once(kept.resume(), 'end');
  expect(openFiles(path)).toEqual([path]);
  closeSync(kept.fd);
});

test('a call keeps the context of AsyncLocalStorage', async () => {
  const storage = new AsyncLocalStorage();
  const path = newFile('text');
  const seen = await Promise.all(
    times(3, (index) =>
      storage.run(
        index,
        () => new Promise((resolve) => fs.createReadStream(path).on('data', () => resolve(storage.getStore()))),
      ),
    ),
  );
  expect(seen).toEqual([0, 1, 2]);
});

test('a loop of calls that never wait lets timers run', async () => {
  const path = newFile('before');
  const handle = await opened(path);
  setTimeout(() => writeFileSync(path, 'after it'), 5);
  while ((await handle.stat()).size === 6);
  setTimeout(() => writeFileSync(path, 'last'), 5);
  let contents;
  while (contents !== 'last') contents = await fs.readFile(path, 'utf8');
  expect(contents).toBe('last');
});

test('a terminated worker leaves no file open', async () => {
  const path = newFile(noise(7, 2 << 20));
  const source = `
    const { parentPort, workerData: [entry, path] } = require('node:worker_threads');
    import(entry).then(async (fs) => {
      globalThis.handle = await fs.open(path);
      const busy = async (index) => {
        for (;;) await Promise.all([fs.readFile(path), fs.writeFile(path + index, 'x'), handle.stat(), handle.sync()]);
      };
      for (let index = 0; index < 8; index++) busy(index);
      setTimeout(() => parentPort.postMessage('busy'), 20);
    });`;
  for (let round = 0; round < 5; round++) {
    const worker = new Worker(source, {
      eval: true,
      workerData: [new URL('../../dist/fs/index.js', import.meta.url).href, path],
    });
    await once(worker, 'message');
    expect(openFiles(path)).toContain(path);
    await worker.terminate();
    expect(openFiles(path)).toEqual([]);
  }
});

test('a handle that is dropped is closed with a warning', async () => {
  const path = newFile('text');
  const { stderr, status } = await runScript(`
    import fs from 'qpair/fs';
    import { openFiles } from './test/fs/support.js';
    await (async () => void (await fs.open('${path}')))();
    while (openFiles('${path}').length > 0) await new Promise((resolve) => setTimeout(resolve, 10)).then(() => gc());`);
  expect({ status, stderr }).toEqual({ status: 0, stderr: expect.stringContaining(`${path} was garbage collected`) });
});

test('a burst of large transfers takes a bounded amount of memory', async () => {
  const handles = await Promise.all(times(200, () => opened(newFile(Buffer.alloc(1000)), 'r+')));
  const before = poolStats().usedBytes;
  const buffer = Buffer.alloc(500_000);
  const reads = Promise.all(handles.map((handle) => handle.read(buffer, { position: 0 })));
  expect(poolStats().usedBytes - before).toBeLessThan(40 << 20);
  await reads;
});

test('writeFile works with O_DIRECT', async () => {
  const path = newPath();
  const flag = constants.O_WRONLY | constants.O_CREAT | constants.O_DIRECT;
  await fs.writeFile(path, Buffer.alloc(8192, 'direct'), { flag });
  expect(readFileSync(path)).toEqual(Buffer.alloc(8192, 'direct'));
});

test("the functions have Node's names, and work with new and through a proxy", async () => {
  const names = ['open', 'readFile', 'writeFile', 'appendFile', 'createReadStream', 'createWriteStream'];
  expect(names.map((name) => fs[name].name)).toEqual(names);
  const path = newFile('text');
  expect(await text(new fs.createReadStream(path))).toBe('text');
  expect(await new Proxy(await opened(path), {}).readFile('utf8')).toBe('text');
});

test('a write stream has room for several chunks, unless it is told otherwise', async () => {
  const handle = await opened(newPath(), 'w');
  const streams = [
    fs.createWriteStream(newPath()),
    handle.createWriteStream(),
    fs.createWriteStream(newPath(), { highWaterMark: 0 }),
  ];
  expect(streams.map((stream) => stream.destroy().writableHighWaterMark)).toEqual([256 << 10, 256 << 10, 0]);
});
