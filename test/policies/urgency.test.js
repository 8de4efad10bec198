// The precedence of urgent requests, by order and counts. The emulated drive here completes requests as it takes them.
import fc from 'fast-check';
import { serve } from 'qpair';
import { describe, expect, onTestFinished, test } from 'vitest';
import { median } from '#lib/base/statistics.js';
import { runScript } from '../support/child.js';
import { newPath, openForTest } from '../support/files.js';
import { MEASURED, submissions, tracer } from '../support/strace.js';
import { keepReading, URGENT, waitsBehind } from '../support/urgency.js';

const PACED = 'sim:latency=100us,iops=5k,order=fifo,size=64m';
const UNMARKED = { annotation: 'none' };
const BLOCK_BYTES = 4096;
const times = (count, make) => Array.from({ length: count }, (_, index) => make(index));

/** Writes one block once for each annotation, in one tick. Resolves to the index of the write that the drive took last. */
async function lastToLand(disk, annotations) {
  await Promise.all(
    annotations.map((annotation, index) => disk.write(Buffer.alloc(BLOCK_BYTES, index), 0, { annotation })),
  );
  const block = Buffer.alloc(BLOCK_BYTES);
  await disk.read(block, 0);
  return block[0];
}

describe.each([
  ['cinterrupts', 'cinterrupts'],
  ['cinterrupts on a side core', { name: 'cinterrupts', sideCore: true }],
  ['auto', 'auto'],
])('under %s', (_, policy) => {
  test.each(['directly', 'over NVMe/TCP'])('a barrier is sent last and an urgent request first, %s', async (route) => {
    let target = PACED;
    if (route !== 'directly') {
      const server = await serve(await openForTest(PACED, { write: true }), { port: 0, write: true });
      onTestFinished(() => server.close());
      target = server.info.target;
    }
    const disk = await openForTest(target, { write: true, policy });
    expect(await lastToLand(disk, ['none', 'barrier', 'none', 'none'])).toBe(1);
    expect(await lastToLand(disk, ['none', 'none', 'urgent'])).toBe(1);
  });

  test('an urgent read passes the waiting line, and later ones meet a shallow queue', async () => {
    // The queue is as deep as the drive needs to stay busy while the thread waits for a CPU. This drive needs little.
    const disk = await openForTest('sim:latency=100us,iops=500,order=fifo,size=64m', { policy });
    const load = keepReading(disk, 600);
    await load.after(10);
    const [first, ...later] = await waitsBehind(disk, load, 40);
    await load.stop();
    expect(first).toBeLessThan(2.5 * disk.info.depth);
    expect(median(later)).toBeLessThan(disk.info.depth / 4);
  });

  test('a blocking call or a flush that is urgent only by default holds back no other request', async () => {
    const disk = await openForTest('sim:read=10us,write=500ms,size=64m', { write: true, policy });
    const buffer = disk.allocate(BLOCK_BYTES);
    await disk.flush();
    disk.readSync(buffer, 0);
    const writes = times(4, (index) => disk.write(buffer, index * BLOCK_BYTES));
    await disk.read(buffer, 0);
    expect(disk.stats().writes).toBe(0);
    await Promise.all(writes);
  });

  test('requests that are aborted while they give way never reach the drive', async () => {
    const disk = await openForTest('sim:latency=20ms,size=64m', { write: true, policy });
    const [block, large] = [disk.allocate(BLOCK_BYTES).fill(9), Buffer.alloc(2 << 20, 9)];
    await disk.read(disk.allocate(BLOCK_BYTES), 0, URGENT);
    const controller = new AbortController();
    const options = (index) => ({ ...UNMARKED, signal: controller.signal, durable: index % 3 === 2 });
    const writes = times(12, (index) =>
      disk.write(index % 4 === 3 ? large : block, index * large.length, options(index)),
    );
    const kept = disk.write(block, 12 * large.length, UNMARKED);
    disk.readSync(disk.allocate(BLOCK_BYTES), 0, { annotation: 'urgent' });
    controller.abort();
    await Promise.allSettled(writes);
    await Promise.all([kept, disk.flush()]);
    const firstBytes = times(13, () => Buffer.alloc(1));
    await disk.readMany(firstBytes.map((buffer, index) => ({ buffer, position: index * large.length })));
    // Two were sent at once, and at most two more as those completed.
    expect(firstBytes.slice(4).map(([byte]) => byte)).toEqual([...Array(8).fill(0), 9]);
    expect(disk.stats()).toMatchObject({ waiting: 0, inFlight: 0 });
  });

  test('a line that is full to maxWaiting grows no longer, and refuses no urgent read', async () => {
    const disk = await openForTest('sim:latency=1ms', { policy, depth: 16, maxWaiting: 4 });
    const buffer = disk.allocate(BLOCK_BYTES);
    const outcome = (options) => disk.read(buffer, 0, options).catch(({ code }) => code);
    for (const areSlotsKept of [false, true]) {
      const background = times(30, () => outcome(UNMARKED));
      expect(disk.stats()).toMatchObject({ waiting: 4, inFlight: areSlotsKept ? 14 : 16 });
      const urgent = await Promise.all(times(30, () => outcome(URGENT)));
      expect([urgent[0], urgent[7], urgent[29]]).toEqual([BLOCK_BYTES, BLOCK_BYTES, 'ERR_QPAIR_BUSY']);
      await Promise.all(background);
    }
  });
});

describe('under cinterrupts', () => {
  const policy = 'cinterrupts';

  test('the urgent read of one disk goes before the unmarked ones of another, in a call of its own', async (context) => {
    const trace = tracer(context, ['io_uring_enter', 'io_submit']);
    const script = `
      import { writeFileSync } from 'node:fs';
      import { open } from 'qpair';
      ${MEASURED}
      const path = ${JSON.stringify(newPath())};
      writeFileSync(path, Buffer.alloc(1 << 20), { flush: true });
      const [other, disk] = [await open(path, { engine: 'aio' }), await open(path, { engine: 'aio', policy: '${policy}' })];
      const read = (from, annotation) => from.read(from.allocate(4096), 0, { annotation });
      await measured(() => Promise.all([read(other), read(other), read(other), read(disk, 'urgent')]));
      await Promise.all([other.close(), disk.close()]);`;
    expect(await runScript(script, { prefix: trace.prefix })).toMatchObject({ status: 0, stderr: '' });
    expect(submissions(trace.calls()).slice(0, 1)).toEqual([1]);
  });

  test('slots are kept free for urgent requests while they are about', async () => {
    const disk = await openForTest(PACED, { policy, depth: 16 });
    const buffer = disk.allocate(BLOCK_BYTES);
    const reads = [disk.read(buffer, 0, URGENT), ...times(40, () => disk.read(buffer, 0, UNMARKED))];
    const { waiting } = disk.stats();
    reads.push(disk.read(buffer, 0, URGENT));
    expect(disk.stats().waiting).toBe(waiting);
    await Promise.all(reads);
  });

  test.each([1, 4, 128])('a flood of urgent reads does not starve background work at depth %i', async (depth) => {
    const disk = await openForTest('sim:latency=10us,iops=100k,size=64m', { policy, depth });
    const flood = keepReading(disk, 300, URGENT);
    await flood.after(300);
    const background = keepReading(disk, 8);
    await flood.after(3000);
    const { done } = background;
    await Promise.all([flood.stop(), background.stop()]);
    expect(done).toBeGreaterThan(10);
  });

  test('a batch can wait for more requests than background work may have in flight', async () => {
    const disk = await openForTest(PACED, { policy });
    const batch = disk.batch();
    const buffer = disk.allocate(BLOCK_BYTES);
    for (let slot = 0; slot < 40; slot++) batch.read(slot, buffer, 0, BLOCK_BYTES, slot === 39 ? URGENT : UNMARKED);
    expect(batch.wait(40)).toBe(40);
    expect(batch.completed[0]).toBe(39);
  });

  test('an urgent read that is aborted in the line leaves it', async () => {
    const disk = await openForTest('sim:latency=50ms', { policy, depth: 1 });
    const buffer = disk.allocate(BLOCK_BYTES);
    const controller = new AbortController();
    const reads = times(2, () => disk.read(buffer, 0, UNMARKED));
    const urgent = disk.read(buffer, 0, { ...URGENT, signal: controller.signal });
    controller.abort();
    await expect(urgent).rejects.toMatchObject({ code: 'ERR_QPAIR_ABORTED' });
    await Promise.all(reads);
    expect(disk.stats()).toMatchObject({ reads: 2, waiting: 0, inFlight: 0 });
  });
});

test.each(['cinterrupts', 'auto'])(
  'under %s every request ends, and a flush after the writes before it',
  async (policy) => {
    const step = fc.record({
      call: fc.constantFrom('read', 'write', 'write', 'large', 'flush', 'pause', 'blocking', 'aborted'),
      annotation: fc.constantFrom(undefined, 'none', 'none', 'urgent', 'barrier'),
    });
    const property = async (depth, steps) => {
      const disk = await openForTest('sim:latency=20us,order=random,size=64m', { write: true, policy, depth });
      const [buffer, large] = [disk.allocate(BLOCK_BYTES), Buffer.alloc(2 << 20)];
      const requests = [];
      let aborted = 0;
      const unwritten = new Set();
      for (const [index, { call, annotation }] of steps.entries()) {
        const earlier = [...unwritten];
        if (call === 'pause') await requests.at(-3);
        if (call === 'blocking') disk.readSync(buffer, 0, { annotation });
        if (call === 'aborted') {
          const controller = new AbortController();
          const options = { annotation, signal: controller.signal, durable: index % 2 === 0 };
          requests.push(disk.write(index % 3 === 0 ? large : buffer, 0, options).catch(() => aborted++));
          controller.abort();
        }
        if (call === 'read') requests.push(disk.read(buffer, 0, { annotation }));
        if (call === 'write' || call === 'large') {
          unwritten.add(index);
          requests.push(
            disk.write(call === 'large' ? large : buffer, 0, { annotation }).then(() => unwritten.delete(index)),
          );
        }
        if (call === 'flush') {
          const check = () => expect(earlier.filter((write) => unwritten.has(write))).toEqual([]);
          requests.push(disk.flush({ annotation }).then(check));
        }
      }
      await Promise.all(requests);
      await disk.flush();
      expect(disk.stats()).toMatchObject({ waiting: 0, inFlight: 0 });
      expect(disk.stats().errors).toBeLessThanOrEqual(aborted);
      await disk.close();
    };
    const steps = fc.array(step, { maxLength: 60, size: 'max' });
    await fc.assert(fc.asyncProperty(fc.constantFrom(1, 2, 5, 32), steps, property), { seed: 16, numRuns: 20 });
  },
);
