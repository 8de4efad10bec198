// In virtual time, so every figure is exact.
import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { describe, expect, test } from 'vitest';
import { meanNs, percentileNs } from '#lib/base/histogram.js';
import { scratchDirectory } from '../support/scratch.js';
import { keepingStore, runModel } from './model.js';

const MS = 1e6;
const TIMED = { rw: 'randread', size: '1m', runtime: 1, time_based: 1 };
const timesOf = ({ requests }) => requests.map(({ atNs }) => atNs / MS);

test('a timed job repeats its region and keeps its queue full until the time is up', async () => {
  const { result } = await runModel({ ...TIMED, iodepth: 4 }, { latencyNs: () => MS });
  expect(result.read.latency).toMatchObject({ count: 4000, minNs: MS, maxNs: MS });
  expect(result.runtimeNs).toBe(1000 * MS);
  expect(result.read.series.ios.slice(1, 10)).toEqual(Array(9).fill(400));
});

test('reads recorded in bulk give the same figures as reads recorded one by one', async () => {
  const uneven = { latencyNs: ({ position }) => (1 + ((position / 4096) % 5)) * MS };
  const job = { ...TIMED, iodepth: 100, ramp_time: '7ms' };
  const [bulk, single] = [
    await runModel(job, uneven),
    await runModel({ ...job, rw: 'randrw', rwmixread: 100 }, uneven),
  ];
  expect(bulk.result.read.latency.buckets).toHaveLength(5);
  expect(bulk.result).toEqual(single.result);
});

test('without time_based, the run time only cuts a job short', async () => {
  const run = async (runtime) => (await runModel({ size: '1m', runtime })).requests.length;
  expect([await run('10ms'), await run('10s')]).toEqual([100, 256]);
});

test('the start delay and the ramp come first, and neither is measured', async () => {
  const slowAtFirst = ({ atNs }) => (atNs < 2500 * MS ? 10 * MS : MS);
  const run = await runModel({ ...TIMED, startdelay: 2, ramp_time: '500ms' }, { latencyNs: slowAtFirst });
  expect([timesOf(run)[0], timesOf(run).at(-1)]).toEqual([2000, 3499]);
  expect(run.result.read.latency).toMatchObject({ count: 1000, maxNs: MS });
});

test('after a ramp, a job still moves its whole size', async () => {
  const { result } = await runModel({ size: '1m', ramp_time: '100ms', iodepth: 8 });
  expect(result.read.bytes).toBe(2 ** 20);
});

test.each([{ rate_iops: 250 }, { rate: '1000k' }])('%j spaces requests evenly', async (rate) => {
  const run = await runModel({ ...TIMED, ...rate, iodepth: 8 });
  expect(timesOf(run)).toEqual(Array.from({ length: 250 }, (_, index) => index * 4));
  expect(run.result.warnings).toEqual([]);
});

test('a mix keeps to the rate of each direction', async () => {
  const { result } = await runModel({ ...TIMED, rw: 'randrw', rate_iops: '500,100', iodepth: 4 });
  expect([result.read.latency.count, result.write.latency.count]).toEqual([500, 100]);
});

test('poisson gaps have the mean of the rate, and an exponential spread', async () => {
  const times = timesOf(
    await runModel({ ...TIMED, runtime: 10, rate_iops: 1000, rate_process: 'poisson', iodepth: 64 }),
  );
  const gaps = times.slice(1).map((time, index) => time - times[index]);
  expect(times.length / 10_000).toBeCloseTo(1, 1);
  expect(gaps.filter((gap) => gap > 1).length / gaps.length).toBeCloseTo(1 / Math.E, 1.5);
});

test('a stall that delays one request shows, from the due time, in all those that waited for it', async () => {
  const stall = ({ atNs }) => (atNs === 100 * MS ? 300 * MS : 100_000);
  const { read } = (await runModel({ ...TIMED, rate_iops: 1000 }, { latencyNs: stall })).result;
  expect(read.dueLatency.count).toBe(1000);
  expect(percentileNs(read.latency, 99)).toBeLessThan(MS);
  expect(percentileNs(read.dueLatency, 90) / MS).toBeCloseTo(210, -1);
});

test('a job that cannot keep its rate says so', async () => {
  const { result } = await runModel({ ...TIMED, rate_iops: 2000 }, { latencyNs: () => MS });
  expect(result.warnings).toEqual([expect.stringContaining('500 ms behind its rate')]);
});

test('with a rate, a submit batch leaves together when its last request is due', async () => {
  const run = await runModel({ ...TIMED, runtime: '12ms', rate_iops: 1000, iodepth: 8, iodepth_batch_submit: 4 });
  expect(timesOf(run)).toEqual([3, 3, 3, 3, 7, 7, 7, 7, 11, 11, 11, 11]);
  expect(meanNs(run.result.read.dueLatency)).toBe(1.6 * MS);
});

test('think time starts once its blocks have completed', async () => {
  const job = { size: '24k', iodepth: 8, thinktime: 5000, thinktime_blocks: 2 };
  expect(timesOf(await runModel(job, { latencyNs: () => MS }))).toEqual([0, 0, 6, 6, 12, 12]);
});

test.each([{ iodepth_batch_complete_min: 3 }, { iodepth_low: 1 }])(
  '%j lets a full queue drain first',
  async (batch) => {
    const staggered = ({ position }) => (1 + ((position / 4096) % 4)) * MS;
    const run = await runModel({ size: '28k', iodepth: 4, ...batch }, { latencyNs: staggered });
    expect(timesOf(run)).toEqual([0, 0, 0, 0, 3, 3, 3]);
  },
);

test('direct I/O is submitted an eighth of the depth at a time, and buffered I/O whole', async () => {
  expect((await runModel({ size: '512k', iodepth: 64, direct: 1, filename: 'data' })).batches).toEqual(
    Array(16).fill(8),
  );
  expect((await runModel({ size: '512k', iodepth: 64, direct: 0, filename: 'data' })).batches).toEqual([64, 64]);
});

test('an averaged log has a line for each window, in the units of fio', async () => {
  const prefix = join(scratchDirectory(), 'a');
  const logs = { write_lat_log: prefix, write_bw_log: prefix, write_iops_log: prefix, log_avg_msec: 500 };
  await runModel({ ...TIMED, ...logs, ramp_time: 1, rate_iops: 100 });
  const lines = (kind) => readFileSync(`${prefix}_${kind}.1.log`, 'latin1');
  expect(lines('iops')).toBe('500, 100, 0, 0, 0\n1000, 100, 0, 0, 0\n');
  expect(lines('bw')).toBe('500, 400, 0, 0, 0\n1000, 400, 0, 0, 0\n');
  expect(lines('lat')).toBe('500, 100000, 0, 0, 0\n1000, 100000, 0, 0, 0\n');
});

test('fsync flushes after every so many writes, and end_fsync after the last has completed', async () => {
  const { requests } = await runModel({ rw: 'write', size: '20k', fsync: 2, end_fsync: 1, iodepth: 4 });
  expect(requests.map(({ op }) => op[0]).join('')).toBe('wwfwwfwf');
  expect(requests.at(-1).depth).toBe(1);
});

test('sync makes writes durable, and the annotation is on every request', async () => {
  const { requests } = await runModel({ rw: 'rw', size: '64k', sync: 1, annotation: 'urgent' });
  expect(requests.find(({ op }) => op === 'write').options).toEqual({ annotation: 'urgent', durable: true });
  expect(requests.find(({ op }) => op === 'read').options).toEqual({ annotation: 'urgent' });
});

describe('a job that reads back after each pass', () => {
  async function writeTimesOf(options, readNs = 1000) {
    const job = { rw: 'write', verify: 'crc32c', size: '4k', loops: 6, ...options };
    const latencyNs = ({ op }) => (op === 'read' ? readNs : 1000);
    const { requests, result } = await runModel(job, { store: keepingStore(), latencyNs });
    expect(result.error).toBeUndefined();
    return requests.filter(({ op }) => op === 'write').map(({ atNs }) => Math.floor(atNs / 1e6));
  }

  test('keeps to its rate from one pass to the next', async () => {
    expect(await writeTimesOf({ rate_iops: 100 })).toEqual([0, 10, 20, 30, 40, 50]);
  });

  test('counts thinktime_blocks over its passes', async () => {
    expect(await writeTimesOf({ thinktime: '10ms', thinktime_blocks: 2 })).toEqual([0, 0, 10, 10, 20, 20]);
  });

  test('does not make up in a burst for the time that the reading took', async () => {
    expect(await writeTimesOf({ size: '8k', loops: 2, rate_iops: 100 }, 50e6)).toEqual([0, 10, 110, 120]);
  });
});
