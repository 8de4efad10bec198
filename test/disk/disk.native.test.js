import { existsSync, readFileSync, statSync } from 'node:fs';
import { open, QpairError } from 'qpair';
import { describe, expect, test } from 'vitest';
import { noise } from '../conformance/model.js';
import { FILE_ENGINES } from '../support/engines.js';
import { newFile, newPath, openForTest } from '../support/files.js';

describe('open', () => {
  test('is read-only and direct, with the interrupt policy, by default', async () => {
    const path = newFile(noise(1, 5000));
    const disk = await openForTest(path);
    expect(disk.info).toMatchObject({ size: 5000, direct: true, depth: 128, policy: 'interrupt', polling: 'none' });
    await expect(disk.write(disk.allocate(4096), 0)).rejects.toMatchObject({ code: 'ERR_QPAIR_READ_ONLY' });
    await expect(disk.trim(0, 4096)).rejects.toThrow(/open it with write: true/);
    await expect(disk.truncate(0)).rejects.toMatchObject({ code: 'ERR_QPAIR_READ_ONLY' });
    expect(readFileSync(path)).toEqual(noise(1, 5000));
  });

  test('create makes a missing file and keeps one that exists', async () => {
    expect((await openForTest(newPath(), { write: true, create: true })).info.size).toBe(0);
    expect((await openForTest(newFile('kept'), { write: true, create: true })).info.size).toBe(4);
  });

  test('a failed open leaves no new file behind', async () => {
    const path = newPath();
    const opening = open(path, { write: true, create: true, direct: false, policy: 'hybrid' });
    await expect(opening).rejects.toMatchObject({
      code: 'ERR_QPAIR_UNSUPPORTED',
      message: expect.stringMatching(/direct I\/O/),
    });
    expect(existsSync(path)).toBe(false);
  });

  test.each([
    ['null:', { dept: 4 }, /no option 'dept'; did you mean depth\?/],
    ['null:', { depth: 0 }, /depth of open\(\) is 0; give a whole number from 1 to 4096/],
    ['null:', { policy: 'pol' }, /'pol'; did you mean poll\?/],
    ['null:', { policy: { name: 'poll', devise: true } }, /did you mean device\?/],
    ['null:', { create: true }, /add write: true/],
    ['null:', { engine: 'threads' }, /for files and block devices/],
    ['null:', { engine: 'aio' }, /for files and block devices/],
    ['null:sise=1g', {}, /did you mean size\?/],
    ['nvme://x', {}, /no known kind/],
    [undefined, {}, /the target is undefined/],
    ['a\0b', {}, /NUL/],
    ['/dev/null', {}, /neither a file, a block device nor an NVMe namespace/],
  ])('refuses %j with %j', async (target, options, message) => {
    await expect(open(target, options)).rejects.toMatchObject({
      code: 'ERR_QPAIR_INVALID',
      message: expect.stringMatching(message),
    });
  });

  test("the kernel's errors keep their names, and gain a cure", async () => {
    const error = await open(newPath()).catch((caught) => caught);
    expect(error).toBeInstanceOf(QpairError);
    expect(error).toMatchObject({
      code: 'ENOENT',
      message: expect.stringMatching(/no such file or directory; check the path/),
    });
    await expect(open('.')).rejects.toMatchObject({ code: 'EISDIR' });
    await expect(open('/proc/version')).rejects.toThrow(/has no direct I\/O; open it with direct: false/);
  });
});

describe.each(FILE_ENGINES)('a file on %s', (engine) => {
  test.each([1, 511, 5000, (1 << 20) + 1, (9 << 20) + 77])('of %i bytes reads to its last byte', async (size) => {
    const data = noise(size, size);
    const disk = await openForTest(newFile(data), { engine });
    for (const buffer of [disk.allocate(10 << 20), Buffer.alloc(size + 9000)]) {
      expect(await disk.read(buffer, 0)).toBe(size);
      expect(buffer.subarray(0, size).equals(data)).toBe(true);
    }
  });

  test('an unaligned read changes no byte outside its buffer', async () => {
    const data = noise(2, 16384);
    const disk = await openForTest(newFile(data), { engine });
    const memory = disk.allocate(8192).fill(7);
    await disk.read(memory.subarray(0, 100), 4090);
    expect(memory).toEqual(Buffer.concat([data.subarray(4090, 4190), Buffer.alloc(8092, 7)]));
  });

  test('writes, trims and resizing show to other programs', async () => {
    const path = newPath();
    const disk = await openForTest(path, { engine, write: true, create: true });
    const data = noise(3, 9 << 20);
    await disk.write(data, 4096);
    expect(disk.info.size).toBe(4096 + data.length);
    await disk.trim(5000, 1 << 20);
    await disk.truncate(2 << 20);
    const expected = Buffer.concat([Buffer.alloc(4096), data], 2 << 20).fill(0, 5000, 5000 + (1 << 20));
    expect(readFileSync(path).equals(expected)).toBe(true);
    await disk.preallocate(0, 4 << 20);
    expect([disk.info.size, statSync(path).size]).toEqual([4 << 20, 4 << 20]);
    expect(statSync(path).blocks * 512).toBeGreaterThanOrEqual(4 << 20);
  });
});

describe('a wrong request', () => {
  test('names the value at fault', async () => {
    const disk = await openForTest('null:', { write: true });
    const buffer = disk.allocate(1024);
    await expect(disk.write(buffer, 1000)).rejects.toThrow(/position 1000 is not a multiple of the 512-byte block/);
    await expect(disk.write(buffer.subarray(0, 1000), 0)).rejects.toThrow(/of length 1000 is not a multiple/);
    await expect(disk.trim(0, 100)).rejects.toMatchObject({ code: 'ERR_QPAIR_UNALIGNED' });
    for (const position of [-1, 1.5, NaN, Infinity, '0', null, undefined, 2 ** 53, 2n ** 64n, -1n]) {
      await expect(disk.read(buffer, position)).rejects.toThrow(/^the position is .*; give a whole number/);
    }
    for (const wrong of ['text', null, new ArrayBuffer(8), new Float64Array(64)]) {
      await expect(disk.read(wrong, 0)).rejects.toThrow(/give a Buffer or a Uint8Array/);
    }
    await expect(disk.write(buffer, 0, { durabel: true })).rejects.toThrow(/did you mean durable\?/);
    await expect(disk.read(buffer, 0, { annotation: 'urgnt' })).rejects.toThrow(/did you mean urgent\?/);
    await expect(disk.read(buffer, 0, 512)).rejects.toThrow(/are 512; give an object/);
    expect(() => disk.readSync(buffer, 0, { timeoutMs: 1 })).toThrow(/no option 'timeoutMs'/);
    for (const size of [-1, 0.5, 2 ** 31, '1']) expect(() => disk.allocate(size)).toThrow(/the size to allocate/);
    expect(disk.stats().batches).toBe(0);
  });

  test('in writeMany keeps the others from being sent', async () => {
    const disk = await openForTest('null:', { write: true });
    const transfers = [0, 512, 7].map((position) => ({ buffer: disk.allocate(512), position }));
    await expect(disk.writeMany(transfers)).rejects.toThrow(/position 7/);
    expect(disk.stats()).toMatchObject({ inFlight: 0, writes: 0 });
  });
});

describe('buffers', () => {
  test('only those that are not from allocate() are copied', async () => {
    const disk = await openForTest(newFile(noise(4, 8192)));
    await disk.read(disk.allocate(8192).subarray(4096), 0);
    expect(disk.stats().copies).toBe(0);
    for (const buffer of [Buffer.alloc(4096), new Uint8Array(new SharedArrayBuffer(4096))]) {
      await disk.read(buffer, 0);
      expect(Buffer.from(buffer)).toEqual(noise(4, 4096));
    }
    expect(disk.stats().copies).toBe(2);
  });

  test('a released one is empty, is refused, and comes back zeroed', async () => {
    const disk = await openForTest('null:', { write: true });
    const buffer = disk.allocate(4096).fill(9);
    expect(() => disk.release(buffer.subarray(1))).toThrow(/give a whole buffer from allocate/);
    disk.release(buffer);
    disk.release(buffer);
    expect(buffer.length).toBe(0);
    await expect(disk.write(buffer, 0)).rejects.toThrow(/has been released or transferred/);
    expect(disk.allocate(4096)).toEqual(Buffer.alloc(4096));
  });

  test('one that is released under a waiting write keeps its data until the write is done', async () => {
    const path = newPath();
    const disk = await openForTest(path, { write: true, create: true, depth: 1 });
    const writes = [1, 2, 3].map((byte, index) => {
      const buffer = disk.allocate(4096).fill(byte);
      const write = disk.write(buffer, index * 4096);
      disk.release(buffer);
      return write;
    });
    await Promise.all(writes);
    expect(readFileSync(path)).toEqual(Buffer.concat([1, 2, 3].map((byte) => Buffer.alloc(4096, byte))));
  });

  test('a foreign one that is transferred under a read fails that read', async () => {
    const disk = await openForTest(newFile(noise(5, 4096)));
    const buffer = new Uint8Array(4096);
    const read = disk.read(buffer, 0);
    structuredClone(buffer.buffer, { transfer: [buffer.buffer] });
    await expect(read).rejects.toThrow(/transferred or shrunk meanwhile/);
  });
});

describe('the event loop', () => {
  test('the promises of one tick are submitted together', async () => {
    const disk = await openForTest(newFile(noise(6, 4096)));
    const read = () => disk.read(disk.allocate(4096), 0);
    await Promise.all([read(), read(), Promise.resolve().then(read), read()]);
    expect(disk.stats()).toMatchObject({ reads: 4, batches: 1 });
  });

  test.each(['interrupt', 'poll'])('timers run beside an endless chain of requests under %s', async (policy) => {
    for (const target of ['null:', 'sim:latency=20ms']) {
      const disk = await openForTest(target, { policy });
      const buffer = disk.allocate(512);
      let ticks = 0;
      const timer = setInterval(() => ticks++, 1);
      while (ticks < 5) await disk.read(buffer, 0);
      clearInterval(timer);
      expect(disk.stats().reads).toBeGreaterThan(0);
    }
  });

  test('a blocking call beside promises leaves none behind', async () => {
    const disk = await openForTest('sim:latency=2ms,jitter=90%', { depth: 4 });
    const reads = Array.from({ length: 12 }, () => disk.read(disk.allocate(512), 0));
    await new Promise(setImmediate);
    expect(disk.readSync(disk.allocate(1024), 0)).toBe(1024);
    expect(await Promise.all(reads)).toEqual(Array(12).fill(512));
  });

  test('a flush waits for earlier writes and not for later ones', async () => {
    const disk = await openForTest('sim:latency=5ms', { write: true });
    const write = () => disk.write(disk.allocate(512), 0);
    const first = write();
    const flush = disk.flush();
    expect(disk.stats()).toMatchObject({ inFlight: 1, waiting: 1 });
    const later = await first.then(() => ({ done: write() }));
    expect(disk.stats()).toMatchObject({ inFlight: 2, waiting: 0, flushes: 0 });
    await Promise.all([flush, later.done]);
  });

  test('an I/O error rejects its own request only', async () => {
    const disk = await openForTest('sim:latency=0,errors=30%,seed=1');
    const results = await Promise.allSettled(Array.from({ length: 100 }, () => disk.read(disk.allocate(512), 512)));
    const failures = results.filter(({ status }) => status === 'rejected');
    expect(failures[0].reason).toMatchObject({
      code: 'EIO',
      message: expect.stringMatching(/^read of 512 bytes at position 512 of sim:/),
    });
    expect(failures.length).toBeLessThan(60);
    expect(disk.stats()).toMatchObject({ errors: failures.length, reads: 100 - failures.length });
  });
});
