// A job's logs, in virtual time. test/fio/logs.test.js compares them with fio's.
import { readdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { describe, expect, test } from 'vitest';
import { defineJobs } from '#lib/workload/jobs/define.js';
import { scratchDirectory } from '../support/scratch.js';
import { runModel } from './model.js';

const MS = 1e6;
const sum = (values) => values.reduce((total, value) => total + value, 0);

/** Runs a job with every log. `rows(kind)` gives a log's numbers. */
async function logged(options, model) {
  const folder = scratchDirectory();
  const prefix = join(folder, 'a');
  const logs = { write_lat_log: prefix, write_bw_log: prefix, write_iops_log: prefix };
  const run = await runModel(
    { size: '1g', write_hist_log: options.log_hist_msec && prefix, ...logs, ...options },
    model,
  );
  const lines = (kind) => readFileSync(`${prefix}_${kind}.1.log`, 'latin1').split('\n').slice(0, -1);
  return { ...run, folder, lines, rows: (kind) => lines(kind).map((line) => line.split(', ').map(Number)) };
}

/** The mean of one direction's lines, each weighted by the time since the one before. */
function meanOf(rows, direction) {
  const own = rows.filter((row) => row[2] === direction);
  return sum(own.map(([timeMs, value], at) => value * (timeMs - (own[at - 1]?.[0] ?? 0)))) / own.at(-1)[0];
}

describe('log_avg_msec', () => {
  const TIMED = { time_based: 1, runtime: 2, log_avg_msec: 100 };

  test('logs an idle window as 0, but gives it no latency', async () => {
    const { rows } = await logged({ ...TIMED, bs: '1m' }, { latencyNs: () => 401 * MS });
    expect(
      rows('iops')
        .map(([, iops]) => iops)
        .slice(0, 9),
    ).toEqual([0, 0, 0, 0, 10, 0, 0, 0, 10]);
    expect(rows('bw')).toHaveLength(20);
    expect(sum(rows('bw').map(([, rate]) => rate)) / 20 / ((5 * 1024) / 2.005)).toBeCloseTo(1, 1);
    expect(rows('lat').map(([, latencyNs]) => latencyNs)).toEqual(Array(5).fill(401 * MS));
  });

  test.for([
    ['a stall at the start', {}, ({ atNs }) => (atNs === 0 ? 750 * MS : MS)],
    ['a stall at the end', {}, ({ atNs }) => (atNs > 1500 * MS ? 930 * MS : MS)],
    ['an idle end', { rate_iops: 1, bs: '1m' }, () => MS],
    ['a mix with rare writes', { rw: 'randrw', rwmixread: 98 }, () => 7 * MS],
    ['a rate that is no whole number', { log_avg_msec: 300, runtime: 30 }, () => 900 * MS],
  ])('averages to the result with %s', async ([, options, latencyNs]) => {
    const { rows, requests, result } = await logged({ ...TIMED, ...options }, { latencyNs });
    for (const op of new Set(requests.map(({ op }) => op))) {
      const own = requests.filter((request) => request.op === op);
      const [direction, seconds] = [op === 'read' ? 0 : 1, result.runtimeNs / 1e9];
      expect(meanOf(rows('iops'), direction) / (own.length / seconds)).toBeCloseTo(1, 1);
      expect(meanOf(rows('bw'), direction) / ((own.length * own[0].length) / 1024 / seconds)).toBeCloseTo(1, 2);
    }
  });

  test('does not call writes idle while they are read back, nor reads before that', async () => {
    const options = { rw: 'write', size: '40k', verify_pattern: 0, log_avg_msec: 100 };
    const { rows } = await logged(options, { latencyNs: ({ op }) => (op === 'flush' ? 0 : 200 * MS - 1) });
    const directions = rows('iops').map(([, , direction]) => direction);
    expect(directions).toEqual([...Array(20).fill(1), ...Array(20).fill(0)]);
  });

  test.for([
    [{ log_window_value: 'avg' }, '100, 20000000, 0, 0, 0', '100, 40, 0, 0, 0'],
    [{ log_max_value: 1 }, '100, 50000000, 0, 0, 0', '100, 40, 0, 0, 0'],
    [{ log_window_value: 'both', log_offset: 1 }, '100, 20000000, 50000000, 0, 0, 0, 0', '100, 40, 40, 0, 0, 0, 0'],
  ])('has the columns of %j', async ([options, latency, iops]) => {
    const latencyNs = ({ position }) => (position % 16384 === 0 ? 50 * MS : 10 * MS);
    const { lines } = await logged({ ...TIMED, ...options }, { latencyNs });
    expect([lines('clat')[0], lines('iops')[0]]).toEqual([latency, iops]);
  });
});

test.for([
  [{ prioclass: 1, prio: 3 }, '1'],
  [{ prioclass: 2, prio: 3 }, '0'],
  [{ prioclass: 2, prio: 3, log_prio: 1 }, '0x4003'],
  [{ log_prio: 1 }, '0x0000'],
])('the priority of %j is logged as %s', async ([options, priority]) => {
  expect((await logged({ size: '4k', ...options })).lines('lat')).toEqual([`0, 100000, 0, 4096, ${priority}`]);
});

test('log_issue_time adds a column, which only the completion latency fills', async () => {
  const { lines } = await logged({ size: '8k', log_offset: 1, log_issue_time: 1 });
  expect(lines('clat')[1]).toBe('0, 100000, 0, 4096, 4096, 0, 100000');
  expect(lines('lat')[1]).toBe('0, 100000, 0, 4096, 4096, 0, 0');
});

test.for([
  [0, () => Date.now()],
  [1, () => Number(process.hrtime.bigint() / 1_000_000n)],
])('log_alternate_epoch counts from the origin of clock %i', async ([clock, nowMs]) => {
  const beforeMs = nowMs();
  const { rows } = await logged({ size: '4k', log_alternate_epoch: 1, log_alternate_epoch_clock_id: clock });
  expect(rows('lat')[0][0]).toBeGreaterThanOrEqual(beforeMs);
  expect(rows('lat')[0][0]).toBeLessThanOrEqual(nowMs());
});

test.for([0, 3, 6])('a histogram log of coarseness %i has each request in its bin', async (coarseness) => {
  // The first 128 bins are 1 ns wide, and each later power of two has 64. The last bin has all from 17 s on.
  const bins = new Map([
    [127, 127],
    [130, 129],
    [2 ** 20, 15 * 64],
    [1.5 * 2 ** 33, 28 * 64 + 32],
    [2 ** 36, 1855],
  ]);
  const latencies = [...bins.keys()];
  const { rows } = await logged(
    { size: '20k', log_hist_msec: 1000, log_hist_coarseness: coarseness },
    { latencyNs: ({ position }) => latencies[position / 4096] },
  );
  const lines = rows('clat_hist');
  const found = lines.map((row) => row.slice(3).flatMap((count, bin) => Array(count).fill(bin)));
  expect(lines.map((row) => row.length)).toEqual(Array(3).fill(3 + (1856 >> coarseness)));
  expect(lines[0].slice(0, 3)).toEqual([1000, 0, 4096]);
  expect(found.flat()).toEqual([...bins.values()].map((bin) => bin >> coarseness));
});

test('write_iolog has every request in the order of issue, with those of the ramp', async () => {
  const path = join(scratchDirectory(), 'trace');
  const job = { rw: 'randrw', size: '1m', iodepth: 4, fdatasync: 3, ramp_time: '1ms', write_iolog: path };
  const { requests } = await runModel(job, { latencyNs: ({ position }) => 100_000 + position });
  const lines = readFileSync(path, 'latin1').trim().split('\n');
  expect(lines.slice(0, 3)).toEqual(['fio version 3 iolog', '0 null: add', '0 null: open']);
  expect(lines.at(-1)).toMatch(/^\d+ null: close$/);
  expect(lines.slice(3, -1)).toEqual(
    requests.map(
      ({ atNs, op, position, length }) =>
        `${1 + Math.floor(atNs / 1000)} null: ${op === 'flush' ? 'datasync' : op} ${position} ${length}`,
    ),
  );
});

test('qpair bench has no submission latency to log, and ignores the disable options', async () => {
  const { folder, lines } = await logged({
    size: '4k',
    gtod_reduce: 1,
    log_compression: '1m',
    log_compression_cpus: 0,
  });
  expect(readdirSync(folder)).toEqual(['a_bw.1.log', 'a_clat.1.log', 'a_iops.1.log', 'a_lat.1.log']);
  expect(lines('bw')).toHaveLength(1);
});

test.for([
  [{ write_lat_log: 'a', log_issue_time: 1 }, /log_issue_time.*log_offset/],
  [{ log_hist_coarseness: 7 }, /log_hist_coarseness/],
  [{ log_avg_msec: '1us' }, /log_avg_msec.*1 ms/],
  [{ log_alternate_epoch: 1, log_alternate_epoch_clock_id: 11 }, /clock_id.*give 0/],
  [{ log_store_compressed: 1 }, /log_store_compressed/],
])('%j is refused', ([options, message]) => {
  expect(() => defineJobs([options])).toThrow(message);
});

test.for([
  [{ write_hist_log: 'a' }, /empty without log_hist_msec/],
  [{ write_iolog: 'a', numjobs: 2 }, /one job/],
])('%j brings a warning', ([options, message]) => {
  expect(defineJobs([options])[0].warnings.join()).toMatch(message);
});
