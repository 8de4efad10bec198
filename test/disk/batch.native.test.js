import { Batch } from 'qpair';
import { expect, test } from 'vitest';
import { noise } from '../conformance/model.js';
import { jsonOfScript } from '../support/child.js';
import { FILE_ENGINES } from '../support/engines.js';
import { newFile, openForTest } from '../support/files.js';

test('wait gives at least the count asked for, and no more than is in flight', async () => {
  const disk = await openForTest('sim:latency=300us,jitter=90%');
  const batch = disk.batch();
  for (let slot = 0; slot < 8; slot++) batch.read(slot, disk.allocate(4096), 0, 512 * (slot + 1));
  const first = [...batch.completed.subarray(0, batch.wait(5))];
  const rest = [...batch.completed.subarray(0, batch.wait(100))];
  expect(first.length).toBeGreaterThanOrEqual(5);
  expect([...first, ...rest].sort()).toEqual([0, 1, 2, 3, 4, 5, 6, 7]);
  expect(batch.result(7)).toBe(4096);
  expect(batch.wait()).toBe(0);
});

test.each(['interrupt', 'poll', 'pas', 'coalesce'])('a timeout ends the wait under %s', async (policy) => {
  const disk = await openForTest('sim:latency=400ms', { policy });
  const batch = disk.batch();
  batch.read(0, disk.allocate(512), 0);
  expect([batch.wait(0), batch.wait(1, 0.2), batch.inFlight]).toEqual([0, 0, 1]);
  batch.close();
  expect(batch.result(0)).toBe(512);
});

test('a wrong call throws and stages nothing', async () => {
  const disk = await openForTest('null:', { depth: 2 });
  const buffer = disk.allocate(512);
  const batch = disk.batch();
  batch.read(0, buffer, 0);
  expect(() => batch.read(0, buffer, 0)).toThrow(/slot 0 is busy/);
  for (const slot of [2, -1, 0.5, '1', undefined]) expect(() => batch.read(slot, buffer, 0)).toThrow(/from 0 to 1/);
  for (const length of [513, -1, 0.5, '512']) expect(() => batch.read(1, buffer, 0, length)).toThrow(/the length is/);
  expect(() => batch.result(0)).toThrow(/has no result/);
  expect(() => batch.wait(-1)).toThrow(/give a count/);
  expect(() => batch.wait(1, NaN)).toThrow(/the timeout is NaN/);
  expect(batch.inFlight).toBe(1);
});

test('a batch has the queue to itself until it is closed', async () => {
  const disk = await openForTest('null:');
  const read = () => disk.read(disk.allocate(512), 0);
  const pending = read();
  expect(() => disk.batch()).toThrow(/requests in flight/);
  await pending;
  const batch = disk.batch();
  await expect(read()).rejects.toThrow(/close the batch first/);
  batch.close();
  expect(() => batch.flush(0)).toThrow(/the batch is closed/);
  expect(await read()).toBe(512);
});

test('a slot that is used again checks its arguments, and refuses once the batch is closed', async () => {
  const disk = await openForTest('null:');
  const buffer = disk.allocate(512);
  const batch = disk.batch();
  const readOnce = () => {
    batch.read(0, buffer, 0);
    expect(batch.wait()).toBe(1);
  };
  readOnce();
  expect(() => batch.read(0, buffer, 0, 512, { timeoutMs: 1 })).toThrow(/no option 'timeoutMs'/);
  expect(batch.inFlight).toBe(0);
  readOnce();
  batch.close();
  for (const given of [buffer, undefined]) expect(() => batch.read(0, given, 0)).toThrow(/the batch is closed/);
});

test('result throws the error of its own request', async () => {
  const disk = await openForTest('sim:latency=0,errors=100%');
  const batch = disk.batch();
  batch.read(3, disk.allocate(512), 0);
  batch.read(4, disk.allocate(512), disk.info.size);
  expect(batch.wait(2)).toBe(2);
  expect(() => batch.result(3)).toThrow(expect.objectContaining({ code: 'EIO' }));
  expect(batch.result(4)).toBe(0);
});

test.each(FILE_ENGINES)('waitAny ends with the first of several disks, on %s', async (engine) => {
  const disks = [await openForTest('sim:latency=1s'), await openForTest(newFile(noise(1, 4096)), { engine })];
  const [slow, quick] = disks.map((disk) => disk.batch());
  slow.read(0, disks[0].allocate(4096), 0);
  quick.read(0, disks[0].allocate(4096), 0);
  Batch.waitAny([slow, quick]);
  expect([slow.wait(0), quick.wait(0)]).toEqual([0, 1]);
  Batch.waitAny([slow, quick], 1);
  expect(slow.inFlight).toBe(1);
});

test.each(FILE_ENGINES)('a batch reads its own file in the slots that another had, on %s', async (engine) => {
  const contents = [noise(1, 4096), noise(2, 4096)];
  const disks = await Promise.all(contents.map((bytes) => openForTest(newFile(bytes), { engine })));
  for (const index of [0, 1, 0]) {
    const buffer = disks[index].allocate(4096);
    const batch = disks[index].batch();
    batch.read(0, buffer, 0);
    batch.close();
    expect(batch.result(0)).toBe(4096);
    expect(buffer.equals(contents[index])).toBe(true);
  }
});

test('waitAny refuses an array from which a batch was deleted', async () => {
  const batches = [(await openForTest('null:')).batch(), (await openForTest('null:')).batch()];
  Reflect.deleteProperty(batches, 0);
  expect(() => Batch.waitAny(batches)).toThrow(expect.objectContaining({ code: 'ERR_QPAIR_INVALID' }));
});

// Whether V8 inlines a call depends on what it has optimized before. So each loop comes after one that has made V8
// optimize the batch's methods on their own, which is the order that leaves it the least room.
test.each([
  ['reads', 'batch.read(slot, buffers[0], position)'],
  ['reads and writes', 'slot & 1 ? batch.read(slot, buffers[0], position) : batch.write(slot, buffers[0], position)'],
  ['reads into changing buffers', 'batch.read(slot, buffers[count & 1], position, 512)'],
  ['annotated writes of changing buffers', 'batch.write(slot, buffers[count & 1], position, 512, options)'],
])('a warm loop of %s allocates nothing for each request', async (_, request) => {
  const turn = `(count) => {
    for (let slot = 0; slot < 128; slot++) {
      const position = 2 ** 33 + slot * 4096;
      ${request};
    }
    for (let index = batch.wait(); index-- > 0; ) batch.result(batch.completed[index]);
  }`;
  const bytes = await jsonOfScript(`
    import { GCProfiler, setFlagsFromString } from 'node:v8';
    import { open } from 'qpair';
    const disk = await open('null:', { write: true });
    const batch = disk.batch();
    const buffers = [disk.allocate(4096), disk.allocate(4096)];
    const options = { annotation: 'urgent' };
    const [first, turn] = [${turn}, ${turn}];
    setFlagsFromString('--allow-natives-syntax');
    new Function('first', '%NeverOptimizeFunction(first)')(first);
    for (let count = 0; count < 5000; count++) first(count);
    let least = Infinity;
    for (let round = 0; round < 500 && least >= 1; round++) {
      const profiler = new GCProfiler();
      profiler.start();
      const before = process.memoryUsage().heapUsed;
      for (let count = 0; count < 100; count++) turn(count);
      const grown = process.memoryUsage().heapUsed - before;
      if (profiler.stop().statistics.length === 0) least = Math.min(least, grown / 100 / 128);
    }
    console.log(least);
  `);
  expect(bytes).toBeLessThan(1);
});

test.each([['0'], [0n], [[0]]])('result refuses the slot %o, which is not a number', async (slot) => {
  const disk = await openForTest('null:');
  const batch = disk.batch();
  batch.read(0, disk.allocate(4096), 0);
  batch.wait();
  expect(() => batch.result(slot)).toThrow(/the slot is .*give a whole number/);
  expect(batch.result(0)).toBe(4096);
});

test('a slot that repeats its buffer is checked, cut and counted like any other', async () => {
  const data = noise(2, 10_000);
  const disk = await openForTest(newFile(data), { write: true });
  const buffer = disk.allocate(4096);
  const batch = disk.batch();
  const again = (op, ...args) => {
    batch[op](0, buffer, ...args);
    batch.wait();
    return batch.result(0);
  };
  for (const position of [0, 4096, 8192, 0, 100, 4096, 12_288, 4096]) {
    const expected = data.subarray(position, position + 4096);
    expect(buffer.subarray(0, again('read', position)).equals(expected)).toBe(true);
  }
  for (const args of [[0.5], [-4096], [0, 8192], [0, 512.5], [100], [0, 512, { durable: 1 }]]) {
    again('read', 0);
    expect(() => again('write', ...args)).toThrow(expect.objectContaining({ name: 'QpairError' }));
  }
  again('read', 0);
  expect(again('write', 16_384)).toBe(4096);
  expect([disk.info.size, disk.stats().writes, disk.stats().reads]).toEqual([20_480, 1, 15]);
  disk.release(buffer);
  expect(() => batch.write(0, buffer, 0, 4096)).toThrow(/released or transferred/);
  batch.close();
  await disk.read(disk.allocate(512), 0);
  expect(disk.stats().bytesWritten).toBe(4096);
});
