import { open } from 'qpair';
import { expect, onTestFinished, test, vi } from 'vitest';
import { Store } from '../../out/examples/kv-store/store.js';
import { Dice } from '../soak/dice.js';
import { altered, contents } from './support.js';

async function newDisk(policy = 'interrupt') {
  const disk = await open('sim:latency=20us,order=random,jitter=50%,size=8m', { write: true, policy });
  onTestFinished(() => disk.close());
  return disk;
}

async function flipByte(disk, position) {
  const block = Buffer.alloc(4096);
  await disk.read(block, position - (position % 4096));
  block[position % 4096] ^= 1;
  await disk.write(block, position - (position % 4096));
}

test.each(['interrupt', 'dpas', 'cinterrupts'])('under %s it agrees with a model as its log wraps', async (policy) => {
  const disk = await newDisk(policy);
  const dice = new Dice(2);
  const model = {};
  let store = await Store.open(disk);
  for (let round = 1; round <= 60; round++) {
    const writes = Array.from({ length: 20 }, () => {
      const key = `k${dice.below(100)}`;
      const value = dice.oneIn(5) ? undefined : dice.fill(Buffer.alloc(dice.below(40_000)));
      if (value === undefined) delete model[key];
      else model[key] = value.toString('latin1');
      return value === undefined ? store.delete(key) : store.put(key, value);
    });
    await Promise.all(writes);
    const from = `k${dice.below(100)}`;
    const keys = Object.keys(model).filter((key) => key >= from);
    expect((await store.scan(from, 10)).map(({ key }) => key)).toEqual(keys.sort().slice(0, 10));
    expect((await store.get(from))?.toString('latin1')).toBe(model[from]);
    if (round % 20 > 0) continue;
    await store.close();
    store = await Store.open(disk);
    expect(await contents(store)).toEqual(model);
  }
  expect(disk.stats().bytesWritten).toBeGreaterThan(2 * disk.info.size);
});

test('a power cut that tears a write, at any point of a compaction, loses nothing acknowledged', async () => {
  for (let cutAt = 1; cutAt <= 9; cutAt++) {
    const disk = await newDisk();
    const dice = new Dice(cutAt);
    let writes = 0;
    const writeMany = async (transfers, options) => {
      expect(options.durable).toBe(true);
      if (++writes < cutAt) return disk.writeMany(transfers, options);
      for (const { buffer, position } of writes === cutAt ? transfers : []) {
        const torn = Buffer.from(buffer);
        dice.fill(torn.subarray(0, 512).subarray(dice.below(24)));
        await disk.write(torn, position);
      }
      throw new Error('power cut');
    };
    const acknowledged = {};
    const work = async () => {
      await Store.open(disk);
      const store = await Store.open(altered(disk, { writeMany }));
      for (const key of ['a', 'b', 'a', 'c']) {
        const value = dice.fill(Buffer.alloc(10_000));
        await store.put(key, value);
        acknowledged[key] = value.toString('latin1');
      }
      await store.compact();
    };
    await expect(work()).rejects.toThrow('power cut');
    expect(await contents(await Store.open(disk))).toEqual(acknowledged);
  }
});

test('a damaged commit that is not the last fails its get and the next start, and is not dropped', async () => {
  const disk = await newDisk();
  const store = await Store.open(disk);
  await store.put('first', Buffer.alloc(1000));
  await store.put('second', Buffer.alloc(1000));
  await flipByte(disk, 8192 + 500);
  await expect(store.get('first')).rejects.toMatchObject({ code: 'damaged' });
  await expect(store.compact()).rejects.toMatchObject({ code: 'damaged' });
  await expect(Store.open(disk)).rejects.toThrow(/byte 8192 of sim:.* fails its checksum/);
});

test('a get that compaction overtakes reads the copy', async () => {
  const disk = await newDisk();
  const read = async (buffer, position, options) => {
    if (options?.annotation === 'urgent' && store.stats().compactionSteps === 0) await store.compact();
    return disk.read(buffer, position, options);
  };
  const store = await Store.open(altered(disk, { read }));
  await store.put('key', Buffer.from('value'));
  expect(String(await store.get('key'))).toBe('value');
  expect(store.stats().compactionSteps).toBe(1);
});

test('writes that arrive together share one commit, and close waits for it', async () => {
  const disk = await newDisk();
  const store = await Store.open(disk);
  const before = disk.stats().writes;
  for (let index = 0; index < 500; index++) store.put(`k${index}`, Buffer.alloc(100));
  await store.close();
  expect(disk.stats().writes - before).toBe(1);
  expect((await Store.open(disk)).stats().keys).toBe(500);
  await expect(store.put('late', Buffer.alloc(1))).rejects.toMatchObject({ code: 'closed' });
});

test('a dump takes small batches only while gets come in', async () => {
  const store = await Store.open(await newDisk());
  await Promise.all(Array.from({ length: 75 }, (_, index) => store.put(`k${index}`, Buffer.alloc(1))));
  const sizes = [];
  for await (const entries of store.dump()) if (sizes.push(entries.length) === 1) await store.get('k0');
  expect(sizes).toEqual([32, 8, 32, 3]);
});

test('a full store refuses puts, and takes them again after a delete', async () => {
  const store = await Store.open(await newDisk());
  const value = Buffer.alloc(500_000);
  for (let index = 0; index < 8; index++) await store.put(`k${index}`, value);
  await expect(store.put('more', value)).rejects.toMatchObject({ code: 'full' });
  await store.delete('k0');
  for (let lap = 0; lap < 20; lap++) await store.put('more', value.subarray(0, 300_000 + lap));
  expect((await store.get('more')).length).toBe(300_019);
});

test('a get is urgent, a scan is one batch left to end in a barrier, and compaction and the dump are unmarked', async () => {
  const disk = await newDisk();
  const spies = Object.fromEntries(
    ['read', 'readMany', 'writeMany', 'trim'].map((name) => [name, vi.fn(disk[name].bind(disk))]),
  );
  const store = await Store.open(altered(disk, spies));
  await Promise.all(['a', 'b', 'c'].map((key) => store.put(key, Buffer.from(key))));
  const annotationsOf = async (work) => {
    vi.clearAllMocks();
    await work();
    return Object.values(spies).flatMap((spy) => spy.mock.calls.map((args) => args.at(-1).annotation));
  };
  expect(await annotationsOf(() => store.get('a'))).toEqual(['urgent']);
  expect(await annotationsOf(() => store.scan('', 3))).toEqual([undefined]);
  expect(spies.readMany.mock.calls[0][0]).toHaveLength(3);
  expect(new Set(await annotationsOf(() => contents(store)))).toEqual(new Set(['none']));
  expect(new Set(await annotationsOf(() => store.compact()))).toEqual(new Set(['none']));
});
