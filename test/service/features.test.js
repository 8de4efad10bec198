import { AsyncLocalStorage } from 'node:async_hooks';
import { spawnSync } from 'node:child_process';
import { readFileSync, statSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { open } from 'qpair';
import { describe, expect, onTestFinished, test } from 'vitest';
import { runCommand, runScript } from '../support/child.js';
import { scratchDirectory } from '../support/scratch.js';

const newPath = () => join(scratchDirectory(), 'data');
const outcomes = async (requests) => (await Promise.allSettled(requests)).map(({ reason }) => reason?.code ?? 'done');

async function opened(target, options) {
  const disk = await open(target, { write: true, create: true, ...options });
  onTestFinished(() => disk.close());
  return disk;
}

async function idle(disk) {
  while (disk.stats().inFlight > 0) await sleep(5);
}

describe.each(['auto', 'aio', 'threads'])('a file, with the %s engine', (engine) => {
  test('grows with a write, and is cut or extended by truncate', async () => {
    const path = newPath();
    const disk = await opened(path, { engine });
    await disk.write(Buffer.alloc(4096, 1), 8192);
    expect([disk.info.size, statSync(path).size]).toEqual([12_288, 12_288]);
    await disk.truncate(8195);
    expect([disk.info.size, await disk.read(Buffer.alloc(4096), 8192)]).toEqual([8195, 3]);
    await disk.truncate(8200n);
    expect([...readFileSync(path).subarray(8191)]).toEqual([0, 1, 1, 1, 0, 0, 0, 0, 0]);
  });

  test('gets real blocks from preallocate, and keeps its data', async () => {
    const path = newPath();
    writeFileSync(path, 'kept');
    const disk = await opened(path, { engine });
    await disk.preallocate(0, 4 << 20);
    await disk.preallocate(0, 4096);
    expect([disk.info.size, statSync(path).size]).toEqual([4 << 20, 4 << 20]);
    expect(statSync(path).blocks * 512).toBeGreaterThanOrEqual(4 << 20);
    expect(readFileSync(path).toString('latin1', 0, 5)).toBe('kept\0');
  });
});

test('a read-only file and a device cannot be resized', async () => {
  const path = newPath();
  writeFileSync(path, 'kept');
  const file = await opened(path, { write: false, create: false });
  await expect(file.truncate(0)).rejects.toThrow('write: true');
  await expect(file.preallocate(0, 4096)).rejects.toThrow('write: true');
  expect(readFileSync(path, 'utf8')).toBe('kept');
  await expect((await opened('sim:')).truncate(0)).rejects.toMatchObject({ code: 'ERR_QPAIR_UNSUPPORTED' });
});

test('readers share a lock, a writer has it alone, and close gives it up at once', async () => {
  const path = newPath();
  const writer = await opened(path);
  const readers = await Promise.all([1, 2].map(() => opened(path, { write: false, create: false })));
  await writer.lock();
  await writer.write(Buffer.alloc(4096), 0);
  expect(await outcomes([readers[0].lock(), (await opened('sim:')).lock()])).toEqual([
    'EBUSY',
    'ERR_QPAIR_UNSUPPORTED',
  ]);
  const patient = readers[0].lock({ timeoutMs: Infinity });
  await writer.close();
  expect(await outcomes([readers[1].lock(), patient])).toEqual(['done', 'done']);
  expect((await runCommand('flock', ['--nonblock', path, 'true'])).status).toBe(1);
});

test('a batch made right after a promise keeps its requests across turns of the event loop', async () => {
  const disk = await opened('sim:');
  const buffer = disk.allocate(4096);
  await disk.read(buffer, 0);
  const batch = disk.batch();
  batch.read(1, buffer, 0);
  await sleep(5);
  expect([batch.wait(), batch.result(1)]).toEqual([1, 4096]);
});

describe('a deadline', () => {
  test('rejects a request in flight, which then leaves an ordinary buffer alone', async () => {
    const disk = await opened('sim:latency=300ms');
    const buffer = Buffer.alloc(4096, 7);
    await expect(disk.read(buffer, 0, { timeoutMs: 5 })).rejects.toMatchObject({ code: 'ERR_QPAIR_TIMEOUT' });
    await idle(disk);
    expect(buffer.equals(Buffer.alloc(4096, 7))).toBe(true);
  });

  test('keeps a waiting write from ever reaching the device', async () => {
    const disk = await opened('sim:read=300ms', { depth: 1 });
    const requests = [disk.read(Buffer.alloc(4096), 0), disk.write(Buffer.alloc(4096, 1), 0, { timeoutMs: 5 })];
    expect(await outcomes(requests)).toEqual(['done', 'ERR_QPAIR_TIMEOUT']);
    await idle(disk);
    expect(disk.stats()).toMatchObject({ writes: 0, waiting: 0 });
  });

  test('that was met does not keep the process alive', async () => {
    const { status } = await runScript(`
      import { open } from 'qpair';
      const disk = await open('sim:');
      await disk.read(Buffer.alloc(4096), 0, { timeoutMs: 3_600_000 });`);
    expect(status).toBe(0);
  });
});

describe('maxWaiting', () => {
  test('refuses only the requests past it', async () => {
    const disk = await opened('sim:', { depth: 2, maxWaiting: 3 });
    const requests = Array.from({ length: 7 }, () => disk.read(Buffer.alloc(4096), 0));
    expect(await outcomes(requests)).toEqual([...Array(5).fill('done'), 'ERR_QPAIR_BUSY', 'ERR_QPAIR_BUSY']);
  });

  test('never refuses a producer that waited for room, however many wait', async () => {
    const disk = await opened('sim:', { depth: 2, maxWaiting: 3 });
    const producer = async () => {
      const requests = [];
      for (let index = 0; index < 10; index++) {
        await disk.ready();
        requests.push(outcomes([disk.read(Buffer.alloc(4096), 0)]));
        expect(disk.stats().waiting).toBeLessThanOrEqual(3);
      }
      return Promise.all(requests);
    };
    const all = await Promise.all(Array.from({ length: 20 }, producer));
    expect(all.flat(2)).toEqual(Array(200).fill('done'));
  });

  test('lets a batch of any length in after ready()', async () => {
    const disk = await opened('sim:', { depth: 2, maxWaiting: 3 });
    await disk.ready();
    const many = disk.readMany(Array.from({ length: 9 }, () => ({ buffer: Buffer.alloc(512), position: 0 })));
    expect(await outcomes([many, disk.flush()])).toEqual(['done', 'ERR_QPAIR_BUSY']);
  });

  test('leaves nobody waiting for room at close', async () => {
    const disk = await opened('sim:latency=5ms', { depth: 1, maxWaiting: 1 });
    const pending = outcomes([disk.read(Buffer.alloc(512), 0), disk.read(Buffer.alloc(512), 0), disk.ready()]);
    await disk.close();
    expect((await pending).slice(0, 2)).toEqual(['done', 'done']);
  });
});

describe('release', () => {
  test('gives memory back with no collection and no turn of the event loop', async () => {
    const disk = await opened('sim:');
    const before = process.memoryUsage.rss();
    for (let index = 0; index < 2000; index++) disk.release(disk.allocate(512 << 10).fill(1));
    expect(process.memoryUsage.rss() - before).toBeLessThan(100 << 20);
  });

  test('cuts the old buffer off from its next owner', async () => {
    const disk = await opened('sim:');
    const old = disk.allocate(4096).fill(1);
    const part = old.subarray(0, 512);
    disk.release(old);
    const next = disk.allocate(4096);
    part[0] = 9;
    expect([old.length, part.length, next[0]]).toEqual([0, 0, 0]);
  });
});

test.each(['interrupt', 'poll', 'pas', 'cinterrupts'])('AsyncLocalStorage survives I/O under %s', async (policy) => {
  const disk = await opened(newPath(), { policy, depth: 4 });
  const storage = new AsyncLocalStorage();
  const client = async (id) => {
    const seen = [];
    const note = () => seen.push(storage.getStore());
    const buffer = disk.allocate(4096);
    await disk.write(buffer, id * 4096).then(note);
    await disk.readMany([{ buffer, position: id * 4096 }], { timeoutMs: 50_000 }).then(note);
    await disk.read(buffer, 0, { signal: AbortSignal.abort() }).catch(note);
    await new Promise((resolve) => disk.createReadStream({ end: 9 }).on('data', note).on('end', resolve));
    return seen;
  };
  const ids = [...Array(16).keys()];
  expect(await Promise.all(ids.map((id) => storage.run(id, client, id)))).toEqual(ids.map((id) => Array(4).fill(id)));
});

test('stats() is a plain snapshot', async () => {
  const disk = await opened(newPath());
  const before = disk.stats();
  await disk.write(Buffer.alloc(4096), 0);
  const after = disk.stats();
  expect([before.writes, after.writes, after.bytesWritten]).toEqual([0, 1, 4096]);
  expect(JSON.parse(JSON.stringify(after))).toEqual(after);
});

test.for([
  ['io_uring', {}],
  ['aio', { engine: 'aio' }],
  ['threads', { engine: 'threads' }],
  ['a side core', { policy: { name: 'cinterrupts', sideCore: true } }],
])('strace sees no system call from stats() on %s', async ([, options], { skip }) => {
  if (spawnSync('strace', ['-o', '/dev/null', 'true']).status !== 0) skip('needs strace, and permission to trace');
  const [path, log] = [newPath(), newPath()];
  writeFileSync(path, Buffer.alloc(4096));
  const source = `
    import { existsSync } from 'node:fs';
    import { open } from 'qpair';
    const disk = await open(${JSON.stringify(path)}, ${JSON.stringify(options)});
    await disk.read(disk.allocate(4096), 0);
    disk.stats();
    // A collection among the scrapes would make dozens of calls.
    gc();
    existsSync('/scrapes-begin');
    for (let scrape = 0; scrape < 200; scrape++) disk.stats();
    existsSync('/scrapes-end');
    await disk.close();`;
  const { status, stderr } = await runScript(source, { prefix: ['strace', '-o', log] });
  expect(status, stderr).toBe(0);
  const [, between] = readFileSync(log, 'utf8').split(/^.*scrapes-(?:begin|end).*\n/m);
  // V8 makes a few calls of its own, to grow its heap and to wake its compiler. A call for each scrape would be 200.
  expect(between.split('\n').length, between).toBeLessThan(50);
});

test('out of descriptors, a read still completes, and a warning says how it was waited for', async () => {
  const source = `
    import { openSync, writeSync } from 'node:fs';
    import { open } from 'qpair';
    const disk = await open('sim:latency=5ms');
    const buffer = disk.allocate(4096);
    try {
      for (;;) openSync('/dev/null');
    } catch {}
    writeSync(1, JSON.stringify([await disk.read(buffer, 0), await disk.read(buffer, 0), disk.info.warnings]));`;
  const { stdout, stderr } = await runScript(source, { prefix: ['prlimit', '--nofile=128'] });
  expect(JSON.parse(stdout || stderr)).toEqual([4096, 4096, [expect.stringMatching(/every 1 ms.*; .*ulimit -n/)]]);
});

test('200 disks work at once for a user with 256 KiB of lockable memory', async () => {
  const path = newPath();
  writeFileSync(path, Buffer.alloc(4096, 5));
  const { stdout, stderr } = await runScript(`
    import { execFileSync } from 'node:child_process';
    import { open } from 'qpair';
    execFileSync('prlimit', ['--pid', String(process.pid), '--memlock=262144']);
    const disks = await Promise.all(Array.from({ length: 200 }, () => open(${JSON.stringify(path)})));
    if (process.getuid() === 0) process.setuid(65534);
    const buffers = disks.map((disk) => disk.allocate(4096));
    await Promise.all(disks.map((disk, index) => disk.read(buffers[index], 0)));
    console.log(buffers.filter((buffer) => buffer[4095] === 5).length);
    await Promise.all(disks.map((disk) => disk.close()));`);
  expect(stdout, stderr).toBe('200\n');
});

test('a wrong deadline or signal is refused by name', async () => {
  const disk = await opened('null:');
  const read = (options) => disk.read(disk.allocate(512), 0, options);
  for (const timeoutMs of [-1, NaN, 2 ** 31, '5', null]) await expect(read({ timeoutMs })).rejects.toThrow(/timeoutMs/);
  await expect(read({ signal: { aborted: false } })).rejects.toThrow(/give an AbortSignal/);
  expect(await read({ timeoutMs: 2 ** 31 - 1, signal: undefined })).toBe(512);
});
