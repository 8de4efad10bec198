// The kernel reports a failed write-back once. A disk must tell everyone who could be misled by that.
import { readFileSync } from 'node:fs';
import { pipeline } from 'node:stream/promises';
import { open } from 'qpair';
import { describe, expect, test } from 'vitest';
import { faultyDevice } from '../support/faulty-device.js';
import { openForTest } from '../support/files.js';

const BLOCK = Buffer.alloc(4096, 'n');
const RECORDS = [8192, 12_288, 65_536].map((position) => ({ buffer: BLOCK, position }));
const outcome = (promise) => promise.then(() => 'resolved').catch((error) => error.code);

/** A file with space of its own on a device that will fail its next write, so that the journal is not involved. */
async function doomed(context, kind, options) {
  const device = await faultyDevice(context, { kind });
  const disk = await open(device.target, { write: true, direct: false, ...options });
  context.onTestFinished(() => disk.close());
  await disk.write(Buffer.alloc(1 << 20, 'o'), 0);
  await disk.flush();
  device.slow(20, { ops: ['write'] });
  device.fail({ times: 1 });
  return { device, disk };
}

const WAYS = [
  ['ext4', { engine: 'io_uring' }],
  ['ext4', { engine: 'aio' }],
  ['xfs', { engine: 'threads' }],
  ['raw', { policy: { name: 'cinterrupts', sideCore: true } }],
];

describe.for(WAYS)('after a failed write-back on %s, with %j', ([kind, options]) => {
  test('overlapping and later flushes and durable writes fail, until the disk is reopened', async (context) => {
    const { device, disk } = await doomed(context, kind, options);
    await disk.write(BLOCK, 0);
    expect(await Promise.all([disk.flush(), disk.flush(), disk.flush()].map(outcome))).toEqual(['EIO', 'EIO', 'EIO']);
    device.heal();
    await expect(disk.flush()).rejects.toThrow(/open it again/);
    expect(() => disk.flushSync()).toThrow(/open it again/);
    expect(await outcome(disk.write(BLOCK, 8192, { durable: true }))).toBe('EIO');
    expect(await outcome(disk.writev([BLOCK, BLOCK], 8192, { durable: true }))).toBe('EIO');
    expect(await outcome(disk.writeZeroes(8192, 4096, { durable: true }))).toBe('EIO');
    expect(await outcome(disk.writeMany(RECORDS, { durable: true }))).toBe('EIO');
    expect(await outcome(pipeline([BLOCK], disk.createWriteStream({ durable: true })))).toBe('EIO');
    const batch = disk.batch();
    const buffer = disk.allocate(4096);
    for (const durable of [false, false, true]) {
      batch.write(0, buffer, 0, undefined, { durable });
      batch.wait();
      if (durable) expect(() => batch.result(0)).toThrow(/open it again/);
      else expect(batch.result(0)).toBe(4096);
    }
    await disk.close();
    const again = await openForTest(device.target, { write: true, direct: false, ...options });
    expect(await again.write(BLOCK, 0, { durable: true })).toBe(4096);
    await again.flush();
  });

  test('the retry of a flush that timed out fails', async (context) => {
    const { device, disk } = await doomed(context, kind, options);
    await disk.write(BLOCK, 0);
    device.pause({ ops: ['write'] });
    expect(await outcome(disk.flush({ timeoutMs: 20 }))).toBe('ERR_QPAIR_TIMEOUT');
    device.resume();
    await device.until(() => disk.stats().inFlight === 0);
    expect(await outcome(disk.flush())).toBe('EIO');
  });

  test.for([
    ['write', (disk) => disk.write(BLOCK, 4096, { durable: true })],
    ['writeMany', (disk) => disk.writeMany(RECORDS, { durable: true })],
  ])('a durable %s that hears of it does not hide it from a flush', async ([, write], context) => {
    const { device, disk } = await doomed(context, kind, options);
    await disk.write(BLOCK, 0);
    expect(await outcome(write(disk))).toBe('EIO');
    device.heal();
    expect(await outcome(disk.flush())).toBe('EIO');
  });
});

test('with direct I/O, a flush that the device fails is not forgotten either', async (context) => {
  const device = await faultyDevice(context, { kind: 'raw' });
  const disk = await openForTest(device.target, { write: true });
  await disk.write(BLOCK, 0);
  device.fail({ ops: ['flush'], times: 1 });
  expect([await outcome(disk.flush()), await outcome(disk.flush())]).toEqual(['EIO', 'EIO']);
  expect(await disk.read(Buffer.alloc(10), 0)).toBe(10);
});

test.for([true, false])(
  'a log of durable writes goes on once there is space again (direct: %s)',
  async (direct, context) => {
    const device = await faultyDevice(context, { kind: 'ext4', sizeBytes: 16 << 20 });
    const disk = await openForTest(device.target, { write: true, direct });
    expect(await outcome(disk.write(Buffer.alloc(20 << 20), 0, { durable: true }))).toBe('ENOSPC');
    await disk.truncate(0);
    await disk.write(BLOCK, 0, { durable: true });
    await disk.flush();
    expect(readFileSync(device.target).equals(BLOCK)).toBe(true);
  },
);

test.for([true, false])(
  'a log of group commits goes on once there is space again (direct: %s)',
  async (direct, context) => {
    const device = await faultyDevice(context, { kind: 'ext4', sizeBytes: 16 << 20 });
    const disk = await openForTest(device.target, { write: true, direct });
    const commit = (records) => outcome(disk.writeMany(records, { durable: true }));
    const tooLarge = Buffer.alloc(20 << 20);
    // Scattered records are plain writes and a flush. Adjacent ones are one durable write, whose ENOSPC would count as
    // a failed write-back if those plain writes were taken for unflushed ones.
    const scattered = [...RECORDS, { buffer: tooLarge, position: 1 << 20 }];
    const adjacent = [BLOCK, tooLarge].map((buffer, index) => ({ buffer, position: index * BLOCK.length }));
    expect([await commit(scattered), await commit(adjacent)]).toEqual(['ENOSPC', 'ENOSPC']);
    await disk.truncate(0);
    expect([await commit(RECORDS), await outcome(disk.flush())]).toEqual(['resolved', 'resolved']);
    const expected = Buffer.alloc(RECORDS.at(-1).position + BLOCK.length);
    for (const { buffer, position } of RECORDS) expected.set(buffer, position);
    expect(readFileSync(device.target).equals(expected)).toBe(true);
  },
);
