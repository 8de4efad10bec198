import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import fc from 'fast-check';
import { open } from 'qpair';
import { describe, expect, onTestFinished, test } from 'vitest';
import { scratchDirectory } from '../support/scratch.js';

async function opened(target, options) {
  const disk = await open(target, { write: true, ...options });
  onTestFinished(() => disk.close());
  return disk;
}

async function elapsedMs(action) {
  const start = performance.now();
  await action();
  return performance.now() - start;
}

test('a huge drive holds only the pages that were written', async () => {
  const disk = await opened('sim:latency=0,size=1p');
  const position = 2 ** 50 - 8192 - 512;
  await disk.write(Buffer.alloc(1024, 7), position);
  const buffer = Buffer.alloc(2048, 1);
  await disk.read(buffer, position - 512);
  expect(buffer).toEqual(Buffer.alloc(2048).fill(7, 512, 1536));
  expect(disk.stats().engine.storedBytes).toBe(8192);
});

test('a write past the memory limit changes nothing, and a trim makes room', async () => {
  const disk = await opened('sim:latency=0,memory=8k');
  const buffer = Buffer.alloc(8192, 1);
  await disk.write(buffer, 0);
  await expect(disk.write(Buffer.alloc(8192, 2), 4096)).rejects.toMatchObject({
    code: 'ENOSPC',
    message: expect.stringContaining('may hold 8 KiB'),
  });
  await disk.trim(0, 4608);
  await disk.write(Buffer.alloc(512, 3), 8192);
  await disk.read(buffer, 4096);
  expect(buffer).toEqual(Buffer.alloc(8192).fill(1, 512, 4096).fill(3, 4096, 4608));
});

test('holds what an array would, across the edges of its slabs and after trims', async () => {
  const SECTORS = 6144;
  const step = fc.record({
    isTrim: fc.boolean(),
    first: fc.nat(SECTORS - 1),
    count: fc.integer({ min: 1, max: 3000 }),
  });
  const property = fc.asyncProperty(fc.array(step, { maxLength: 12 }), async (steps) => {
    const disk = await open(`sim:latency=0,size=${SECTORS * 512}`, { write: true });
    const expected = Buffer.alloc(SECTORS * 512);
    for (const [index, { isTrim, first, count }] of steps.entries()) {
      const part = expected.subarray(first * 512, (first + count) * 512);
      // The pattern's length shares no factor with a page, so a page in the wrong place shows.
      part.fill(isTrim ? 0 : Buffer.from(Array.from({ length: 251 }, (_, at) => at + index)));
      await (isTrim ? disk.trim(first * 512, part.length) : disk.write(part, first * 512));
    }
    const found = Buffer.alloc(expected.length, 1);
    await disk.read(found, 0);
    await disk.close();
    expect(found.equals(expected)).toBe(true);
  });
  await fc.assert(property, { seed: 18, numRuns: 30 });
});

test('a write that the drive fails does not land', async () => {
  const disk = await opened('sim:latency=0,errors=100%');
  await expect(disk.write(Buffer.alloc(512, 1), 0)).rejects.toMatchObject({ code: 'EIO' });
  expect(disk.stats()).toMatchObject({ errors: 1, engine: { storedBytes: 0 } });
});

test('latencies can come from a trace', async () => {
  const path = join(scratchDirectory(), 'trace.csv');
  writeFileSync(path, 'a,b\n1us,30ms\n');
  const disk = await opened(`sim:trace=${path},column=b`);
  expect(await elapsedMs(() => disk.read(Buffer.alloc(512), 0))).toBeGreaterThanOrEqual(30);
});

test("the kernel's hybrid polling is refused", async () => {
  await expect(open('sim:', { policy: 'hybrid' })).rejects.toMatchObject({ code: 'ERR_QPAIR_UNSUPPORTED' });
});

describe.each(['interrupt', 'poll', 'lhp', 'pas', 'dpas'])('under %s', (policy) => {
  test.each(['read', 'readSync'])('%s never completes early', async (call) => {
    const disk = await opened('sim:latency=2ms', { policy });
    const buffer = disk.allocate(4096);
    for (let io = 0; io < 10; io++) expect(await elapsedMs(() => disk[call](buffer, 0))).toBeGreaterThanOrEqual(2);
  });
});

describe('a sleep of pas', () => {
  const policy = { name: 'pas', floorNs: 200e6, ceilingNs: 200e6 };

  test.each(['read', 'readSync'])('is slept to its end by %s, and the result is OVER', async (call) => {
    const disk = await opened('sim:latency=100ms', { policy });
    const before = process.cpuUsage();
    expect(await elapsedMs(() => disk[call](disk.allocate(4096), 0))).toBeGreaterThanOrEqual(200);
    const { user, system } = process.cpuUsage(before);
    expect(user + system).toBeLessThan(100_000);
    expect(disk.stats().policy).toMatchObject({ ios: 1, overShare: 1, timerFailures: 1 });
  });

  test('is time given back to the event loop', async () => {
    const disk = await opened('sim:latency=100ms', { policy });
    const events = [];
    const read = disk.read(disk.allocate(4096), 0).then(() => events.push('read'));
    setImmediate(() => events.push('other work'));
    await read;
    expect(events).toEqual(['other work', 'read']);
  });
});
