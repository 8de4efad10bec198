// A durable request over many buffers syncs once. The witness is the drive, or the disk that a target serves.
import { readFileSync } from 'node:fs';
import { serve } from 'qpair';
import { afterAll, describe, expect, onTestFinished, test } from 'vitest';
import { assertSameBytes, noise } from '../conformance/model.js';
import { StubDisk } from '../fabrics/targets.js';
import { FILE_MODES } from '../support/engines.js';
import { sharedFaultyDevice } from '../support/faulty-device.js';
import { newFile, openForTest } from '../support/files.js';

const DURABLE = { durable: true };
const buffersOf = (disk, count, length) =>
  Array.from({ length: count }, (_, index) => (index % 2 ? disk.allocate(length) : Buffer.alloc(length)).fill(1));
const recordsOf = (disk, strideBytes) =>
  buffersOf(disk, 32, 4096).map((buffer, index) => ({ buffer, position: index * strideBytes }));

const COMMITS = {
  'writeMany() of adjacent records': (disk) => disk.writeMany(recordsOf(disk, 4096), DURABLE),
  'writeMany() of scattered records': (disk) => disk.writeMany(recordsOf(disk, 65_536), DURABLE),
  'writev() of small buffers': (disk) => disk.writev(buffersOf(disk, 32, 128), 0, DURABLE),
  // A file takes 8 MiB in one piece, and NVMe/TCP 128 KiB.
  'writev() of several pieces': (disk) =>
    disk.writev(buffersOf(disk, 3, disk.info.engine === 'tcp' ? 256 << 10 : 3 << 20), 0, DURABLE),
};

describe.for(Object.entries(COMMITS))('a durable %s', ([, commit]) => {
  const deviceFor = sharedFaultyDevice(afterAll, { kind: 'raw' });

  // The records outnumber the depth, so the kernel cannot merge a sync for each into one.
  test.for(FILE_MODES)('flushes a drive once, with %j', async (mode, context) => {
    const device = await deviceFor(context);
    const disk = await openForTest(device.target, { write: true, depth: 8, ...mode });
    const flushesOf = async (request) => {
      const before = device.state().flush;
      await request();
      return device.state().flush - before;
    };
    // The kernel flushes twice for a blocking direct write with RWF_DSYNC, if the device has no forced unit access.
    const ofOneWrite = await flushesOf(() => disk.write(disk.allocate(4096), 0, DURABLE));
    expect(ofOneWrite).toBeOneOf([1, 2]);
    expect(await flushesOf(() => commit(disk))).toBeOneOf([1, ofOneWrite]);
  });

  test('fails if its flush does, and so does the next', async (context) => {
    const device = await deviceFor(context);
    const disk = await openForTest(device.target, { write: true });
    device.fail({ ops: ['flush'], times: 1 });
    onTestFinished(() => device.heal());
    await expect(commit(disk)).rejects.toMatchObject({ code: 'EIO' });
    await expect(commit(disk)).rejects.toThrow(/open it again/);
  });

  // A flush after a reconnection would succeed, though the target may have lost the plain writes before it.
  test('forces each write to the medium over NVMe/TCP, and relies on no flush', async () => {
    const store = new StubDisk();
    const server = await serve(store, { port: 0, write: true });
    onTestFinished(() => server.close());
    const disk = await openForTest(server.info.target, { write: true });
    await commit(disk);
    expect(store.log.length).toBeGreaterThan(0);
    expect(store.log.filter((entry) => !entry.startsWith('durable write'))).toEqual([]);
  });
});

// Adjacent records that are small are copied: up to 256 KiB of them at the call, and more than that as they are sent.
test.for([
  ['a few small, adjacent records', { count: 8, recordBytes: 4096, strideBytes: 4096 }],
  ['many small, adjacent records', { count: 100, recordBytes: 4096, strideBytes: 4096 }],
  ['large, adjacent records', { count: 4, recordBytes: 65_536, strideBytes: 65_536 }],
  ['scattered records', { count: 8, recordBytes: 4096, strideBytes: 8192 }],
])('%s are committed though their buffers are released right after the call', async ([, layout]) => {
  const { count, recordBytes, strideBytes } = layout;
  const expected = Buffer.alloc(count * strideBytes, 'o');
  const path = newFile(expected);
  const disk = await openForTest(path, { write: true, depth: 1 });
  const records = Array.from({ length: count }, (_, index) => {
    const [buffer, position] = [disk.allocate(recordBytes), index * strideBytes];
    buffer.set(noise(`record ${index}`, recordBytes));
    expected.set(buffer, position);
    return { buffer, position };
  });
  // The read takes the only slot, so no record is sent before its release.
  const requests = [disk.read(disk.allocate(4096), 0), disk.writeMany(records, DURABLE)];
  for (const { buffer } of records) disk.release(buffer);
  // These would get the records' memory if the commit did not hold it.
  for (const _ of records) disk.allocate(recordBytes).fill('x');
  expect(await Promise.all(requests)).toEqual([4096, Array(count).fill(recordBytes)]);
  assertSameBytes(readFileSync(path), expected, 'the file');
});
