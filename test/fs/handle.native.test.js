// What one call at a time cannot show: calls that overlap, and handles that are abandoned.
import { AsyncLocalStorage } from 'node:async_hooks';
import { execFileSync } from 'node:child_process';
import { once } from 'node:events';
import { closeSync, constants, readFileSync, readSync, writeFileSync } from 'node:fs';
import nodeFs from 'node:fs/promises';
import { text } from 'node:stream/consumers';
import { Worker } from 'node:worker_threads';
import fs from 'qpair/fs';
import { expect, onTestFinished, test } from 'vitest';
import { system } from '#lib/base/system.js';
import { poolStats } from '#lib/disk/memory/pool.js';
import { noise } from '../conformance/model.js';
import { runScript } from '../support/child.js';
import { newFile, newLoopDevice, newPath, openForTest } from '../support/files.js';
import { openFiles, untilClosed } from './support.js';

const times = (count, make) => Array.from({ length: count }, (_, index) => make(index));

async function opened(...args) {
  const handle = await fs.open(...args);
  onTestFinished(() => handle.close());
  return handle;
}

function newPipe() {
  const path = newPath();
  execFileSync('mkfifo', [path]);
  return path;
}

test.for(['w', 'a'])('writes that are not awaited land in the order of their calls, with the flag %s', async (flag) => {
  const path = newPath();
  const handle = await fs.open(path, flag);
  const lines = times(500, (index) => `${index}\n`.repeat(1 + (index % 7) * 100));
  for (const line of lines) handle.write(line);
  await handle.close();
  expect(readFileSync(path, 'utf8')).toBe(lines.join(''));
});

test('reads from the current position take turns, and share it with node:fs', async () => {
  const bytes = noise(1, 3 << 20);
  const handle = await opened(newFile(bytes));
  readSync(handle.fd, Buffer.alloc(10));
  const results = await Promise.all(times(3, () => handle.read(Buffer.alloc(700_000))));
  const rest = await handle.readFile();
  expect(Buffer.concat([...results.map(({ buffer }) => buffer), rest]).equals(bytes.subarray(10))).toBe(true);
});

test("a large append is not split by another handle's", async () => {
  const path = newPath();
  const handles = [await opened(path, 'a'), await opened(path, 'a')];
  await Promise.all(handles.map((handle, index) => handle.write(Buffer.alloc(5 << 20, 'ab'[index]))));
  expect(readFileSync(path, 'latin1').replace(/a+|b+/g, (run) => `${run.length} `)).toBe(`${5 << 20} `.repeat(2));
});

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

test.for([
  ['exits', 'process.exit(1);'],
  ['throws', "throw new Error('the end');"],
])('the writes that were started before the program %s reach their files', async ([, end]) => {
  const prefix = newPath();
  await runScript(`
    import { once } from 'node:events';
    import fs from 'qpair/fs';
    const [handle, stream] = [await fs.open('${prefix}0', 'w'), fs.createWriteStream('${prefix}1')];
    await once(stream, 'ready');
    await new Promise(setImmediate);
    setTimeout(() => {
      for (let index = 0; index < 50; index++) handle.write(Buffer.alloc(100_000, index));
      stream.write('last words');
      fs.appendFile('${prefix}2', 'last words');
      ${end}
    });`);
  expect(readFileSync(`${prefix}0`).equals(Buffer.concat(times(50, (index) => Buffer.alloc(100_000, index))))).toBe(
    true,
  );
  expect([1, 2].map((index) => readFileSync(prefix + index, 'utf8'))).toEqual(['last words', 'last words']);
});

test('a write that can never finish does not keep the process from exiting', async () => {
  const script = `import fs from 'qpair/fs'; fs.writeFile('${newPipe()}', 'text'); process.exit(3);`;
  expect(await runScript(script)).toMatchObject({ status: 3 });
});

test('a call on a path starts at once, and not at the end of the tick', async () => {
  const [path, other] = [newFile('text'), newPath()];
  const calls = Promise.all([fs.readFile(path, 'utf8'), fs.writeFile(other, 'text')]);
  execFileSync('sh', ['-c', `until [ -s ${other} ]; do sleep 0.01; done; sleep 0.1; rm ${path}`], { timeout: 10_000 });
  expect(await calls).toEqual(['text', undefined]);
});

test('calls that are not awaited take effect in their order', async () => {
  const [path, pipe] = [newPath(), await opened(newPipe(), 'r+')];
  const handle = await opened(newPath(), 'w+');
  const digits = [...'0123456789'];
  for (let round = 0; round < 20; round++) {
    const resizing = [handle.truncate(), handle.write('abc', 0)];
    expect((await handle.stat()).size).toBe(3);
    await Promise.all([...resizing, ...digits.flatMap((digit) => [fs.appendFile(path, digit), pipe.write(digit)])]);
    expect((await pipe.read(Buffer.alloc(10))).buffer.toString()).toBe('0123456789');
  }
  expect(readFileSync(path, 'utf8')).toBe('0123456789'.repeat(20));
});

test("a write of 4 MiB is not mixed with another handle's", async () => {
  const path = newFile('');
  const handles = [await opened(path, 'r+'), await opened(path, 'r+')];
  for (let round = 0; round < 10; round++) {
    await Promise.all(
      handles.map((handle, index) => handle.write(Buffer.alloc(4 << 20, 'ab'[index]), { position: 0 })),
    );
    expect(readFileSync(path, 'latin1').replace(/a+|b+/g, '.')).toBe('.');
  }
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
