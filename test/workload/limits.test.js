// Latency limits, least rates and errors that a job carries on after, in virtual time.
import { expect, test } from 'vitest';
import { percentileNs } from '#lib/base/histogram.js';
import { runModel } from './model.js';

const MS = 1e6;
const TIMED = { rw: 'randread', size: '1m', runtime: 10, time_based: 1 };
/** A drive that serves one request a millisecond, so that the latency in ms is the depth. */
function serialDrive() {
  let freeNs = 0;
  return ({ atNs }) => {
    freeNs = Math.max(freeNs, atNs) + MS;
    return freeNs - atNs;
  };
}
const failing = (code, fails) => (request) => (fails(request) ? Object.assign(new Error(code), { code }) : undefined);
const everyTenth = ({ position }) => (position / 4096) % 10 === 0;

test('max_latency ends a job at the first request of that direction that takes longer', async () => {
  const latencyNs = ({ position }) => (position === 8 * 4096 ? 5 * MS : MS);
  const run = (options) => runModel({ size: '1m', ...options }, { latencyNs });
  const { requests, result } = await run({ max_latency: 4000 });
  expect([requests.length, result.error.code]).toEqual([9, 'ETIMEDOUT']);
  expect(result.error.cause).toMatch(/read took 5 ms, and max_latency is 4 ms/);
  for (const limit of ['5ms', '0,1ms']) expect((await run({ max_latency: limit })).result.error).toBeUndefined();
});

test.each([1, 5, 11, 32])('latency_target finds the depth of %d, and reports one window at it', async (depth) => {
  const job = { ...TIMED, iodepth: 32, latency_target: `${depth + 0.5}ms`, latency_window: '200ms' };
  const { result, requests } = await runModel({ ...job, latency_percentile: 90 }, { latencyNs: serialDrive() });
  expect([result.latencyDepth, result.error, result.warnings]).toEqual([depth, undefined, []]);
  expect(percentileNs(result.read.latency, 50) / MS).toBeCloseTo(depth, 0);
  expect(result.runtimeNs).toBeLessThan(300 * MS);
  expect(Math.max(...requests.slice(-100).map((request) => request.depth))).toBe(depth);
});

test('with latency_run, the depth follows a drive that gets faster', async () => {
  const latencyNs = ({ depth, atNs }) => depth * (atNs < 2000 * MS ? MS : MS / 2);
  const job = { ...TIMED, runtime: 5, iodepth: 32, latency_target: '4ms', latency_window: '50ms', latency_run: 1 };
  const { result } = await runModel(job, { latencyNs });
  expect(result.runtimeNs).toBeGreaterThanOrEqual(5000 * MS);
  expect([8, 9]).toContain(result.latencyDepth);
});

test('a latency_target that no depth meets is an error, or a warning if some requests may miss it', async () => {
  const run = (options) => runModel({ ...TIMED, runtime: 1, iodepth: 4, latency_target: 50, ...options });
  expect((await run({})).result.error.code).toBe('ETIMEDOUT');
  expect((await run({ latency_percentile: 99 })).result.warnings).toEqual([expect.stringContaining('not met')]);
});

test.each([{ rate_iops_min: 500 }, { rate_min: '2m', rate_cycle: 500 }])(
  '%j ends a job that falls below it',
  async (options) => {
    const run = (slowNs) =>
      runModel({ ...TIMED, ...options }, { latencyNs: ({ atNs }) => (atNs > 4000 * MS ? slowNs : MS) });
    const { result } = await run(4 * MS);
    expect(result.error.cause).toMatch(/^reads fell to/);
    expect(result.runtimeNs / 1e9).toBeLessThan(6.1);
    expect((await run(1.5 * MS)).result.error).toBeUndefined();
  },
);

test.each([
  [{}, 'EIO', false],
  [{ continue_on_error: 'write' }, 'EIO', true],
  [{ continue_on_error: 'IO' }, 'EIO', true],
  [{ continue_on_error: 'read' }, 'EIO', false],
  [{ continue_on_error: 'all' }, 'ENOSPC', false],
  [{ ignore_error: ',ENOSPC:122' }, 'ENOSPC', true],
  [{ ignore_error: 'ENOSPC' }, 'ENOSPC', false],
])('with %j, a write that fails with %s is forgiven: %s', async (options, code, isForgiven) => {
  const { result } = await runModel({ rw: 'write', size: '400k', ...options }, { store: failing(code, everyTenth) });
  const found = { error: result.error?.code, forgiven: result.forgiven?.count, done: result.write.latency.count };
  expect(found).toEqual(isForgiven ? { forgiven: 10, done: 90 } : { error: code, done: 0 });
});

test('a write that was forgiven is not read back', async () => {
  const job = { rw: 'write', size: '400k', verify: 'pattern', verify_pattern: '0', continue_on_error: 'write' };
  const { result } = await runModel(job, {
    store: failing('EIO', (request) => request.op === 'write' && everyTenth(request)),
  });
  expect(result.verification).toMatchObject({ checkedBlocks: 90, badBlocks: 0 });
});

test('serialize_overlap never has two requests to one block in flight', async () => {
  const overlaps = async (options) => {
    const job = { rw: 'randwrite', size: '64k', io_size: '1m', norandommap: 1, iodepth: 8, ...options };
    const { requests } = await runModel(job);
    expect(requests).toHaveLength(256);
    return requests.length - new Set(requests.map(({ position, atNs }) => `${position}@${atNs}`)).size;
  };
  expect(await overlaps({})).toBeGreaterThan(10);
  expect(await overlaps({ serialize_overlap: 1 })).toBe(0);
});

test('a rate with a batch that would take longer than the run still keeps its rate', async () => {
  const job = { ...TIMED, runtime: 1, rate_iops: 100, iodepth: 256, iodepth_batch_submit: 256 };
  expect((await runModel(job)).requests.length).toBeGreaterThanOrEqual(90);
});

test.each([
  [0, '2 0 1 2 0 1'],
  [1, '2 0 1 5 3 4'],
])('a listed sequence with random_sequence_stride=%d', async (stride, blocks) => {
  const job = { rw: 'RandRead', size: '48k', io_size: '24k', random_distribution: 'sequence:2,0,1' };
  const { requests } = await runModel({ ...job, random_sequence_stride: stride });
  expect(requests.map(({ position }) => position / 4096).join(' ')).toBe(blocks);
});
