import { afterEach, describe, expect, test, vi } from 'vitest';
import { defineJobs } from '#lib/workload/jobs/define.js';
import { checkSteadyGroups } from '#lib/workload/jobs/fields/steady-state.js';
import { allowedDistance, judgeWindow } from '#lib/workload/results/steady-criterion.js';
import { SteadyStateRecorder } from '#lib/workload/results/steady-state.js';
import { RunStatus } from '#lib/workload/run/status.js';
import { watchSteadyState } from '#lib/workload/watch/steady-state.js';

const jobOf = (options) => defineJobs([options], 'null:')[0];
const settingsOf = (ss, more) => jobOf({ ss, ss_dur: 4, ...more }).steadyState;
const sampleOf = (iops, at) => ({ endNs: (at + 1) * 1e9, iops, bytesPerSecond: iops * 4096, latencyNs: iops * 10 });
const judge = (ss, rates) => judgeWindow(settingsOf(ss), rates.map(sampleOf));

describe('the options', () => {
  test.each([
    ['iops:2', { metric: 'iops', isSlope: false, limit: 2, isPercent: false }],
    ['IOPS_slope:.1%', { metric: 'iops', isSlope: true, limit: 0.1, isPercent: true }],
    ['bw:4k', { metric: 'bw', limit: 4096 }],
    ['lat_slope:20us', { metric: 'lat', isSlope: true, limit: 20_000 }],
  ])('read %s', (ss, expected) => {
    expect(settingsOf(ss, { steadystate_ramp_time: '1m' })).toMatchObject({
      ...expected,
      windowNs: 4e9,
      intervalNs: 1e9,
      rampNs: 60e9,
    });
  });

  test.each([
    ['iops', {}, /give one limit/],
    ['speed:2', {}, /'speed'/],
    ['iops:-1%', {}, /not a number/],
    ['iops:1', { ss_interval: 3 }, /whole samples of 3 s/],
    ['iops:1', { ss_dur: 1 }, /whole samples of 1 s/],
    ['iops:1', { ss_interval: '1ms' }, /at least 50 ms/],
  ])('refuse %s with %o', (ss, more, message) => {
    expect(() => settingsOf(ss, more)).toThrow(message);
  });

  test('warn of a criterion or a window that stands alone', () => {
    for (const options of [{ ss: 'iops:1' }, { ss_dur: 4 }]) {
      expect(jobOf(options)).toMatchObject({ steadyState: undefined, warnings: [expect.stringMatching(/no effect/)] });
    }
  });

  test('must agree among jobs that are reported as one', () => {
    const first = { ss: 'iops:1', ss_dur: 4, group_reporting: 1 };
    const check = (second) => () => checkSteadyGroups(defineJobs([first, { ...first, ...second }], 'null:'));
    expect(check({ ss_dur: 5 })).toThrow(/steadystate options differ/);
    for (const second of [{}, { ss_dur: 5, new_group: 1 }, { ss_dur: 5, stonewall: 1 }]) check(second)();
  });
});

describe('the criterion', () => {
  // These have a mean of 100 and a least-squares slope of -25 / 5, and the furthest is 10 from the mean.
  const FALLING = [110, 100, 95, 95];

  test.each([
    ['iops:10', 10, false],
    ['iops:10.1%', 10, true],
    ['iops_slope:5', -5, false],
    ['iops_slope:6%', -5, true],
    ['bw:41k', 40_960, true],
    ['bw_slope:4%', -5, false],
    ['lat:99', 100, false],
    ['lat_slope:51', -50, true],
  ])('%s finds %d', (ss, value, isSteady) => {
    expect(judge(ss, FALLING)).toMatchObject({ value, isSteady });
  });

  test('needs a full window, and takes no stall for a steady state', () => {
    expect(judge('iops:1', [5, 5, 5])).toBeUndefined();
    for (const ss of ['iops:1', 'iops:1%', 'lat_slope:1%']) {
      expect(judge(ss, [0, 0, 0, 0])).toMatchObject({ value: 0, isSteady: false });
    }
    expect(judge('iops_slope:1', [9, 0, 0, 9]).isSteady).toBe(false);
  });

  test('allows a slope its limit for each step from the middle of the window', () => {
    expect(['iops:5%', 'iops_slope:5%'].map((ss) => allowedDistance(settingsOf(ss), 200))).toEqual([10, 15]);
  });
});

test('a long way is kept in 600 points, which keep its shape', () => {
  const recorder = new SteadyStateRecorder('a', settingsOf('iops:1'));
  for (let at = 0; at < 9600; at++) recorder.add(sampleOf(10 * at, at));
  const { series, window } = recorder.result(true);
  expect(window.map(({ iops }) => iops)).toEqual([95_960, 95_970, 95_980, 95_990]);
  expect(series.map(({ endNs, iops }) => [endNs / 1e9, iops])).toEqual(
    Array.from({ length: 600 }, (_, at) => [16 * (at + 1), 160 * at + 75]),
  );
});

describe('the watch', () => {
  afterEach(() => vi.useRealTimers());

  /** Plays tasks for 10 s of a fake clock. Each has a function from the ms to its IOPS, and is silent while that is 0. */
  function play(options, ...rates) {
    vi.useFakeTimers();
    const job = jobOf({ ss: 'iops:1%', ss_dur: 3, ...options });
    const status = RunStatus.create(rates.length);
    const tasks = rates.map((_, index) => ({ job, index, group: 0, endsWith: [0, rates.length] }));
    const watch = watchSteadyState(tasks, status);
    const [ios, endsMs] = [rates.map(() => 0), rates.map(() => 0)];
    for (let ms = 10; ms <= 10_000; ms += 10) {
      vi.advanceTimersByTime(10);
      for (const [index, rate] of rates.entries()) {
        if (status.isStopped(index)) status.markFinished(index);
        if (status.isFinished(index)) continue;
        endsMs[index] = ms;
        ios[index] += rate(ms) / 100;
        if (rate(ms) > 0 || ms === 10_000)
          status.post(index, ios[index], ios[index] * 512, ios[index] * 7, 0, ms * 1e6);
      }
    }
    for (const { index } of tasks) status.markFinished(index);
    watch.stop();
    return tasks.map(({ index }) => ({ ...watch.results().get(index), seconds: Math.round(endsMs[index] / 1000) }));
  }
  const flat = () => 1000;
  const rising = (ms) => ms;

  test('stops a job one window after it has settled, with the settled rates', () => {
    const [result] = play({}, (ms) => (ms <= 2000 ? 4000 : 1000));
    expect(result).toMatchObject({ isAttained: true, seconds: 5, warnings: [] });
    expect(result.window[0]).toEqual({ endNs: 3e9, iops: 1000, bytesPerSecond: 512_000, latencyNs: 7 });
  });

  test('begins no window within steadystate_ramp_time, and judges one that ends with the run time', () => {
    expect(play({ steadystate_ramp_time: '1500ms' }, flat)).toMatchObject([{ isAttained: true, seconds: 5 }]);
    expect(play({ steadystate_ramp_time: 7 }, flat)).toMatchObject([{ isAttained: true, seconds: 10 }]);
    expect(play({ steadystate_ramp_time: 8 }, flat)[0].warnings).toEqual([
      expect.stringMatching(/never reached.*2 of the 3 samples/),
    ]);
  });

  test('judges a group by its sum, and other jobs alone', () => {
    const pair = [rising, (ms) => 20_000 - ms];
    expect(play({ group_reporting: 1 }, ...pair).map(({ seconds }) => seconds)).toEqual([3, 3]);
    expect(play({}, flat, rising).map(({ seconds }) => seconds)).toEqual([3, 10]);
    expect(play({ exitall: 1 }, flat, rising).map(({ seconds }) => seconds)).toEqual([3, 3]);
  });

  test('sees a stall that begins within a sample', () => {
    const [result] = play({}, (ms) => (ms < 2200 ? 1000 : 0));
    expect(result).toMatchObject({ isAttained: false, seconds: 10, warnings: [expect.stringMatching(/never/)] });
    expect(result.series[2].iops).toBeLessThan(300);
    expect(result.series[3].iops).toBe(0);
  });
});
