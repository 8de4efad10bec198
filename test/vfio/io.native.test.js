import fc from 'fast-check';
import { open } from 'qpair';
import { describe, expect, test } from 'vitest';
import { DATASET_MANAGEMENT, FLUSH, READ, WRITE } from './model/io.js';
import { openOn, plug, stamp, until } from './support.js';

const MIB = 1 << 20;

/** Keeps `depth` one-block reads in flight from a batch, stepping the model by hand, and checks each one's data. */
function readInTurns(model, disk, total) {
  const { data } = model.namespaces[0];
  const batch = disk.batch();
  const buffers = Array.from({ length: disk.info.depth }, () => disk.allocate(512));
  const positions = [];
  let sent = 0;
  const send = (slot) => {
    positions[slot] = (sent++ % 1000) * 512;
    batch.read(slot, buffers[slot], positions[slot]);
  };
  for (const slot of buffers.keys()) send(slot);
  const order = [];
  while (batch.inFlight > 0) {
    batch.submit();
    model.step();
    for (const slot of batch.completed.slice(0, batch.wait(0))) {
      expect(batch.result(slot)).toBe(512);
      expect(buffers[slot].equals(data.subarray(positions[slot], positions[slot] + 512))).toBe(true);
      order.push(slot);
      if (sent < total) send(slot);
    }
  }
  batch.close();
  return order;
}

describe('PRPs', () => {
  test.for([
    { mdts: 0, limit: 2 * MIB },
    { mdts: 1, limit: 8192 },
    { mdts: 5, limit: 128 << 10 },
  ])('describe any buffer, with MDTS $mdts', async ({ mdts, limit }) => {
    const model = plug({ mdts });
    const disk = await openOn(model, { depth: 6 });
    const { data } = model.namespaces[0];
    const memory = disk.allocate(2 * limit + 8192);
    const pattern = stamp(Buffer.alloc(memory.length + 100), mdts);
    const nearPages = fc.tuple(fc.constantFrom(1, 2, 3, limit / 4096), fc.integer({ min: -1, max: 1 }));
    const blocks = fc.oneof(
      nearPages.map(([pages, more]) => pages * 8 + more),
      fc.integer({ min: 1, max: limit / 256 }),
    );
    const dwords = fc.oneof(fc.constantFrom(0, 1, 896, 1023), fc.nat(1023));
    const property = fc.asyncProperty(dwords, blocks, fc.nat(99), async (dword, blockCount, block) => {
      const [start, length, position] = [dword * 4, blockCount * 512, block * 512];
      const buffer = memory.subarray(start, start + length);
      const wanted = pattern.subarray(block, block + length);
      buffer.set(wanted);
      await disk.write(buffer, position);
      expect(data.subarray(position, position + length).equals(wanted)).toBe(true);

      memory.fill(0);
      await disk.read(buffer, position);
      expect(buffer.equals(wanted)).toBe(true);
      buffer.fill(0);
      expect(memory.equals(Buffer.alloc(memory.length)), 'bytes outside the buffer').toBe(true);
    });
    await fc.assert(property, { seed: 7, numRuns: mdts === 0 ? 30 : 100, examples: [[1023, limit / 512, 0]] });
    expect(disk.stats().copies).toBe(0);
  });
});

describe('rings', () => {
  test.for([
    { queueEntries: 2, stride: 0 },
    { queueEntries: 3, stride: 1 },
    { queueEntries: 8, stride: 4 },
    { queueEntries: 33, stride: 10 },
  ])('of $queueEntries entries with DSTRD $stride wrap many times under a depth of 32', async (options) => {
    const model = plug({ ...options, seed: 1 });
    stamp(model.namespaces[0].data.subarray(0, MIB), 1);
    for (const policy of ['interrupt', 'poll']) {
      expect(readInTurns(model, await openOn(model, { depth: 32, policy }), 400)).toHaveLength(400);
    }
  });

  test('match completions that come out of order to their requests', async () => {
    const model = plug({ seed: 2 });
    stamp(model.namespaces[0].data.subarray(0, MIB), 2);
    const order = readInTurns(model, await openOn(model, { depth: 64 }), 64);
    expect(order).not.toEqual([...Array(64).keys()]);
    expect(order.toSorted((a, b) => a - b)).toEqual([...Array(64).keys()]);
  });

  test('get one submission doorbell a batch, and a completion doorbell only when they lack room', async () => {
    const model = plug({ queueEntries: 1024 });
    const disk = await openOn(model, { depth: 128, policy: 'poll' });
    // Seven batches of 128 fit in 1,023 entries, and the eighth does not.
    readInTurns(model, disk, 7 * 128);
    expect(disk.stats().engine).toMatchObject({ submissionDoorbells: 7, completionDoorbells: 0 });
    readInTurns(model, disk, 128);
    expect(disk.stats().engine).toMatchObject({ submissionDoorbells: 8, completionDoorbells: 1 });
  });

  test('raise interrupts for loud requests, and none for quiet ones', async () => {
    const model = plug();
    readInTurns(model, await openOn(model, { policy: 'poll' }), 256);
    expect(model.interrupts).toBe(0);
    readInTurns(model, await openOn(model, { policy: 'interrupt' }), 256);
    expect(model.interrupts).toBe(2);
  });

  test('ignore a completion whose id is out of range, idle or stale', async () => {
    const model = plug();
    const disk = await openOn(model, { depth: 4 });
    const done = [];
    model.faults.observe = (command) => done.push(command);
    await disk.read(disk.allocate(512), 0);
    model.faults.hold = () => true;
    let settled = false;
    const read = disk.read(disk.allocate(512), 0).finally(() => {
      settled = true;
    });
    await until(() => model.pending.length === 1);
    const [{ queueId, id }] = model.pending;
    const strays = [0xffff, 0x0fff, 4, id ^ 1, id ^ 0x4000, done[0].id];
    for (const stray of strays) model.complete(queueId, stray, 0);
    await until(() => disk.stats().engine.strayCompletions === strays.length);
    expect(settled).toBe(false);
    model.faults.hold = () => false;
    expect(await read).toBe(512);
  });
});

describe('commands', () => {
  test('carry FUA, flush and deallocate to the namespace that was opened', async () => {
    const model = plug({ namespaces: [512, 4096].map((blockSize) => ({ blockSize, sizeBytes: MIB })) });
    const disk = await openOn(model, { namespace: 2 });
    expect(disk.info).toMatchObject({ engine: 'vfio', blockSize: 4096, size: MIB, warnings: [] });
    const seen = [];
    model.faults.observe = ({ opcode, namespaceId, dword12 }) => seen.push([opcode, namespaceId, dword12]);
    const buffer = disk.allocate(12288).fill(1);
    await disk.write(buffer, 4096);
    await disk.write(buffer, 4096, { durable: true });
    await disk.flush();
    await disk.trim(8192, 4096);
    await disk.read(buffer, 4096);
    expect(seen).toEqual([
      [WRITE, 2, 2],
      [WRITE, 2, 0x4000_0002],
      [FLUSH, 2, 0],
      [DATASET_MANAGEMENT, 2, 0],
      [READ, 2, 2],
    ]);
    expect([4095, 4096, 8191, 8192].map((index) => buffer[index])).toEqual([1, 0, 0, 1]);
  });

  test('that fail reject with the status by name, and no other request does', async () => {
    const model = plug({ seed: 3 });
    const disk = await openOn(model);
    model.faults.status = ({ firstBlock }) => (firstBlock === 1 ? 0x4281 : 0);
    const results = await Promise.allSettled([0, 512, 1024].map((at) => disk.read(disk.allocate(512), at)));
    expect(results.map(({ value }) => value)).toEqual([512, undefined, 512]);
    expect(results[1].reason.message).toMatch(/unrecovered read.*0x4281/i);
  });

  test('to deallocate are not sent to a controller that lacks them', async () => {
    const disk = await openOn(plug({ deallocate: false }));
    await expect(disk.trim(0, 512)).rejects.toThrow(/does not offer deallocation/);
  });
});

describe('opening', () => {
  const namespaces = [{ metadataBytes: 8 }, { writeProtected: true }].map((more) => ({
    blockSize: 512,
    sizeBytes: MIB,
    ...more,
  }));

  test.for([
    ['/1', {}, /namespace 1 .* 8 bytes of metadata/],
    ['/2', { write: true }, /write-protected/],
    ['/3', {}, /no active namespace 3; use 1, 2/],
    ['/2', { policy: 'hybrid' }, /hybrid polling.*use lhp, pas or dpas/],
  ])('refuses %s with %o by name', async ([path, options, message]) => {
    await expect(open(`vfio://${plug({ namespaces }).address}${path}`, options)).rejects.toThrow(message);
  });

  test('is direct even if that was not asked for, since there is no page cache', async () => {
    expect((await openOn(plug(), { direct: false })).info.direct).toBe(true);
  });

  test('works with a single interrupt vector', async () => {
    const disk = await openOn(plug({ vectors: 1 }));
    expect(await disk.read(disk.allocate(512), 0)).toBe(512);
  });

  test('drives several controllers from one thread', async () => {
    const models = [plug(), plug({ stride: 2 })];
    const disks = await Promise.all(models.map((model) => openOn(model)));
    await Promise.all(disks.map((disk, index) => disk.write(disk.allocate(512).fill(index + 1), 0)));
    expect(models.map((model) => model.namespaces[0].data[0])).toEqual([1, 2]);
  });
});
