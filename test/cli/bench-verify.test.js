import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { describe, expect, test } from 'vitest';
import { scratchDirectory } from '../support/scratch.js';
import { runModel } from '../workload/model.js';
import { bench, benchJobs } from './bench-support.js';

const BLOCK = 4096;
const summary = (failures) => failures.map(({ position, kind }) => `${position / BLOCK} ${kind}`);

/** A drive in memory. `fault(request, count)` may give a write another position, or null to lose it. */
function driveWith(fault = ({ position }) => position) {
  const bytes = new Uint8Array(2 ** 20);
  let writes = 0;
  return (request, buffer) => {
    const { op, position, length } = request;
    if (op === 'read') buffer.set(bytes.subarray(position, position + length));
    const to = op === 'write' ? fault(request, writes++) : null;
    if (to !== null) bytes.set(buffer.subarray(0, length), to);
  };
}

describe('verify', () => {
  const job = { size: '1m', verify: 'crc32c', iodepth: 8 };

  test.each([
    { rw: 'randwrite', loops: 2 },
    { rw: 'randwrite', bsrange: '512-32k', norandommap: 1 },
    { rw: 'randwrite', random_distribution: 'zipf:1.2', io_size: '2m' },
    { rw: 'randrw', rate_iops: '300,200', bs: '8k,4k' },
    { rw: 'rw', time_based: 1, runtime: '13ms', ramp_time: '1ms' },
    { rw: 'write', runtime: '1ms', fsync: 3 },
  ])('reads back every write of %j, and finds a sound drive sound', async (options) => {
    const { result } = await runModel({ ...job, ...options }, { store: driveWith() });
    expect(result.write.latency.count).toBeGreaterThan(20);
    expect(result.verification).toEqual({
      checkedBlocks: result.write.latency.count,
      badBlocks: 0,
      unwrittenBlocks: 0,
      listed: [],
    });
  });

  test('finds a write that the drive lost, and one that it put in the wrong place', async () => {
    const faults = new Map([
      [256 + 9, null],
      [256 + 200, 20 * BLOCK],
    ]);
    const store = driveWith(({ position }, count) => (faults.has(count) ? faults.get(count) : position));
    const { result } = await runModel({ ...job, rw: 'write', loops: 2 }, { store });
    expect(summary(result.verification.listed)).toEqual(['9 stale', '20 misplaced', '200 stale']);
    expect(result.error.code).toBe('EILSEQ');
  });

  test('with verify_fatal stops at the first bad block', async () => {
    const store = driveWith(() => null);
    const { result } = await runModel({ ...job, rw: 'write', iodepth: 1, verify_fatal: 1 }, { store });
    expect(result.verification).toMatchObject({ checkedBlocks: 1, badBlocks: 1 });
  });

  test('gives the position of each corrupt, stale or misplaced block of a damaged file', async () => {
    const directory = scratchDirectory();
    const path = join(directory, 'data');
    const line = 'data --size=1m --verify=crc32c --iodepth=8';
    await benchJobs(directory, `${line} --rw=write --bs=64k`);
    const old = readFileSync(path);
    await benchJobs(directory, `${line} --rw=randwrite --do_verify=0`);
    expect((await bench(directory, `${line} --rw=read --bs=16k`)).stdout).toContain('64 blocks checked, none bad');

    const bytes = readFileSync(path);
    old.copy(bytes, 0, 0, BLOCK);
    bytes[5 * BLOCK + 3000] ^= 1;
    bytes[6 * BLOCK + 17] ^= 1;
    bytes.copy(bytes, 70 * BLOCK, 71 * BLOCK, 72 * BLOCK);
    bytes.fill(0, 255 * BLOCK);
    writeFileSync(path, bytes);
    const [checked] = await benchJobs(directory, `${line} --rw=randwrite --verify_only`, 1);
    const expected = ['0 stale', '5 corrupt', '6 corrupt', '70 misplaced', '255 corrupt'];
    expect(summary(checked.qpair.verify.failures)).toEqual(expected);
    expect([checked.error, checked.write.total_ios]).toEqual([84, 0]);
    expect((await bench(directory, `${line} --rw=read`)).stdout).toMatch(/misplaced +4096 bytes at 286720 of data/);
    expect(readFileSync(path).equals(bytes)).toBe(true);
  });

  test('does not mistake a neighbour, or an earlier job beside it, for damage', async () => {
    const jobs = `--name=a --rw=randwrite --size=1m --numjobs=2 --loops=3 --name=b --stonewall --rw=write --size=256k
      --name=c --stonewall --rw=read --size=1m`;
    const results = await benchJobs(scratchDirectory(), `data --verify=md5 --iodepth=4 ${jobs}`);
    expect(results.map(({ qpair }) => qpair.verify.checked_blocks)).toEqual([768, 768, 64, 256]);
  });
});
