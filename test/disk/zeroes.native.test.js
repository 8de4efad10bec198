// writeZeroes() on files and block devices, with node:fs as the witness.
import { readFileSync, writeFileSync } from 'node:fs';
import { setTimeout as sleep } from 'node:timers/promises';
import { afterAll, describe, expect, test } from 'vitest';
import { assertSameBytes, noise } from '../conformance/model.js';
import { FILE_MODES } from '../support/engines.js';
import { faultyDevice, sharedFaultyDevice } from '../support/faulty-device.js';
import { newFile, newLoopDevice, openForTest } from '../support/files.js';

const OLD_BYTES = 2 << 20;
/** As [position, length]: within a block, across blocks, whole pages, a long run, across the end, and after a gap. */
const RANGES = [
  [3, 10],
  [500, 9000],
  [16_384, 8192],
  [30_001, (1 << 20) + 70_000],
  [OLD_BYTES - 100, 301],
  [OLD_BYTES + 10_000, 5001],
];

/** Zeroes each of RANGES in a file, which holds `old`, and compares the file with a model. */
async function expectRangesZeroed(path, old, mode) {
  const disk = await openForTest(path, { write: true, ...mode });
  let expected = Buffer.from(old);
  for (const [position, length] of RANGES) {
    expect(await disk.writeZeroes(position, length)).toBeUndefined();
    expected = Buffer.concat([expected], Math.max(expected.length, position + length));
    expected.fill(0, position, position + length);
    expect(disk.info.size).toBe(expected.length);
  }
  assertSameBytes(readFileSync(path), expected, 'the file');
  const bytesWritten = RANGES.reduce((sum, [, length]) => sum + length, 0);
  expect(disk.stats()).toMatchObject({ writes: RANGES.length, bytesWritten, trims: 0, errors: 0 });
}

const fuseFor = sharedFaultyDevice(afterAll, { kind: 'fuse' });

describe.for(FILE_MODES)('with %j', (mode) => {
  const old = noise('zeroes', OLD_BYTES);

  test('any range of a file is zeroed, and one past its end makes it grow', () =>
    expectRangesZeroed(newFile(old), old, mode));

  test('zeroes are written where the file system has no such operation', async (context) => {
    const device = await fuseFor(context);
    device.heal();
    writeFileSync(device.target, old);
    device.fail({ ops: ['trim'], code: 'EOPNOTSUPP' });
    await expectRangesZeroed(device.target, old, mode);
  });
});

test('a buffered block device takes any range, over dirty pages too', async (context) => {
  const expected = noise('device', 65_536);
  const { device, file } = newLoopDevice(context, { contents: expected });
  const disk = await openForTest(device, { write: true, direct: false });
  await disk.write(expected.fill('dirty', 0, 20_000), 0);
  await disk.writeZeroes(100, 9000);
  await disk.writeZeroes(12_288, 512);
  await disk.flush();
  assertSameBytes(readFileSync(file).subarray(0, 65_536), expected.fill(0, 100, 9100).fill(0, 12_288, 12_800), file);
});

test('a flush waits for earlier zeroes', async (context) => {
  const device = await faultyDevice(context, { kind: 'raw' });
  const disk = await openForTest(device.target, { write: true });
  device.pause({ ops: ['write', 'trim'] });
  const before = device.state().flush;
  const both = Promise.all([disk.writeZeroes(0, 65_536), disk.flush()]);
  await device.until(({ held }) => held > 0);
  await sleep(50);
  const early = device.state().flush - before;
  device.resume();
  await both;
  expect([early, device.state().flush - before]).toEqual([0, 1]);
});

test('a drive that fails them fails the request', async (context) => {
  const device = await faultyDevice(context, { kind: 'raw' });
  const disk = await openForTest(device.target, { write: true });
  device.fail({ ops: ['write', 'trim'] });
  await expect(disk.writeZeroes(0, 65_536)).rejects.toMatchObject({ code: 'EIO' });
});

test.for([
  ['on a read-only disk', false, [0, 4096], 'ERR_QPAIR_READ_ONLY'],
  ['at a negative position', true, [-1, 4096], 'ERR_QPAIR_INVALID'],
  ['of a negative length', true, [0, -1], 'ERR_QPAIR_INVALID'],
  ['of no given length', true, [0], 'ERR_QPAIR_INVALID'],
])('zeroes %s are refused', async ([, write, range, code]) => {
  const path = newFile('kept');
  const disk = await openForTest(path, { write });
  await expect(disk.writeZeroes(...range)).rejects.toMatchObject({ code });
  expect(readFileSync(path, 'utf8')).toBe('kept');
});
