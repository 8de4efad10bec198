import fc from 'fast-check';
import { describe, expect, test } from 'vitest';
import { Op } from '#lib/base/operations.js';
import { dpas } from '#lib/policies/dpas.js';
import { lhp } from '#lib/policies/lhp.js';
import { pas } from '#lib/policies/pas.js';
import { mean, runOn } from '../simulation/scenario.js';
import { Driver } from './sleep-driver.js';

/** The published rules, for one bucket and one request at a time. */
function published(latenciesNs, wakeNs) {
  let [duration, adjust, up, previous, failures] = [100, 1, 0.01, 'U', 0];
  const sleepsNs = [];
  let overs = 0;
  for (const latencyNs of latenciesNs) {
    sleepsNs.push(duration);
    const result = duration + wakeNs >= latencyNs ? 'O' : 'U';
    adjust = { UU: adjust + up, OO: adjust - 10 * up, UO: 1 - 10 * up, OU: 1 + up }[previous + result];
    if (adjust <= 0) adjust = 1;
    duration *= adjust;
    if (duration < 100) [duration, failures] = [100, failures + 1];
    up = Math.min(0.01, Math.max(0.001, up * (result === previous ? 1.05 : 0.9)));
    if (result === 'O') overs++;
    previous = result;
  }
  return { sleepsNs, overs, failures };
}

describe('pas', () => {
  test('follows the published rules on any trace, with and without a wake-up cost', () => {
    const stretch = fc.tuple(fc.integer({ min: 20, max: 900_000 }), fc.integer({ min: 1, max: 80 }));
    const trace = fc.array(stretch, { minLength: 1 }).map((all) => all.flatMap(([ns, n]) => Array(n).fill(ns + 0.37)));
    const property = fc.property(trace, fc.constantFrom(0, 2000), (latenciesNs, wakeNs) => {
      const expected = published(latenciesNs, wakeNs);
      const { timeline, overs, stats } = runOn(pas({}), latenciesNs, { wakeNs });
      const errors = expected.sleepsNs.map((sleepNs, at) => Math.abs(timeline.sleepNs[at] - sleepNs));
      expect(Math.max(...errors)).toBeLessThan(0.001);
      expect([overs, stats.overs, stats.timerFailures]).toEqual([expected.overs, expected.overs, expected.failures]);
    });
    fc.assert(property, { seed: 1, numRuns: 150 });
  });

  test('a sleep that ends exactly at the completion is OVER', () => {
    expect(runOn(pas({}), [2100], { wakeNs: 2000 }).overs).toBe(1);
    expect(runOn(pas({}), [2101], { wakeNs: 2000 }).overs).toBe(0);
  });

  test('learns a sleep for each direction and size', () => {
    const drive = 'sim:read=100us,write=20us,bandwidth=1g';
    const { stats } = runOn(pas({}), drive, { ios: 4000, sizes: [4096, 262_144], readShare: 0.5 });
    const latenciesNs = { 'read 4096': 103_815, 'read 65536': 344_141, 'write 4096': 23_815, 'write 65536': 264_141 };
    expect(stats.buckets.map(({ op, sizeBytes }) => `${op} ${sizeBytes}`)).toEqual(Object.keys(latenciesNs));
    for (const { op, sizeBytes, sleepNs } of stats.buckets) {
      expect(sleepNs / latenciesNs[`${op} ${sizeBytes}`]).toBeCloseTo(1, 1);
    }
  });

  test.each([
    [1, 512],
    [1023, 512],
    [1024, 1024],
    [12_288, 8192],
    [65_535, 32_768],
    [2 ** 30, 65_536],
  ])('%i bytes fall in the bucket of %i', (lengthBytes, sizeBytes) => {
    const driver = new Driver(pas({}));
    driver.submit(0, Op.write, lengthBytes);
    driver.look(1000, 0);
    expect(driver.stats.buckets).toMatchObject([{ op: 'write', sizeBytes }]);
  });

  test('of requests that slept on one duration, only the first to complete reports', () => {
    const driver = new Driver(pas({ floorNs: 100_000 }));
    for (const slot of [0, 1, 2, 3]) driver.submit(slot);
    driver.look(100_000);
    driver.look(1000, 2);
    driver.look(1000, 0, 3, 1);
    expect(driver.stats.buckets).toMatchObject([{ sleepNs: 101_000, ios: 4 }]);
  });

  test('a request found while the thread polls for another is judged by its own sleep', () => {
    const driver = new Driver(pas({ floorNs: 100_000 }));
    driver.submit(0);
    driver.look(60_000);
    driver.submit(1, Op.write);
    expect(driver.plan()).toEqual({ mode: 'sleep', forNs: 40_000 });
    driver.look(40_000);
    expect(driver.plan()).toEqual({ mode: 'poll', forNs: 60_000 });
    driver.look(10_000, 0, 1);
    expect(driver.stats.buckets.map(({ overs }) => overs)).toEqual([0, 1]);
  });

  test('the sleep does not run away at depth', () => {
    const { timeline } = runOn(pas({}), 'sim:latency=200us,jitter=20%', { ios: 20_000, depth: 64, wakeNs: 2000 });
    expect(mean(timeline.observedNs)).toBeLessThan(205_000);
  });

  test('a stalled drive teaches no sleep above the ceiling, and is not polled throughout', () => {
    const { timeline, cpuNs, elapsedNs } = runOn(pas({}), 'sim:latency=1s', { ios: 100 });
    expect(Math.max(...timeline.sleepNs)).toBeCloseTo(10e6);
    expect(Math.max(...timeline.observedNs)).toBeLessThan(1.0011e9);
    expect(cpuNs / elapsedNs).toBeLessThan(0.011);
  });

  test('polls, with no timer failure, where waking costs more than the drive takes', () => {
    const driver = new Driver(pas({}), { wakeCostNs: 30_000 });
    for (let io = 0; io < 500; io++) driver.request(10_000, 30_000);
    expect(driver.nowNs).toBeCloseTo(500 * 10_000);
    expect(driver.stats.timerFailures).toBe(0);
  });

  test('counts a timer failure when even the shortest real sleep ends late', () => {
    const driver = new Driver(pas({}), { wakeCostNs: 30_000 });
    for (let io = 0; io < 500; io++) driver.request(200_000, 3e6);
    expect(driver.stats.timerFailures).toBeGreaterThan(0);
  });

  test.each([
    [{ maxUp: 0.0001 }, /minUp of policy pas is 0.001; keep it within maxUp/],
    [{ downRatio: 100 }, /keep it under 1/],
    [{ floorNs: 1e8 }, /keep it within ceilingNs/],
    [{ flooNs: 1 }, /did you mean floorNs/],
    [{ heatUp: Number.NaN }, /NaN; give a number/],
  ])('refuses %o', (settings, message) => {
    expect(() => pas(settings)).toThrow(message);
  });
});

describe('lhp', () => {
  test("polls through its first epoch, then sleeps for half of the last epoch's mean", () => {
    const latenciesNs = Array.from({ length: 1000 }, (_, at) => (at % 2 ? 100_000 : 300_000));
    const { sleepNs } = runOn(lhp({}), latenciesNs).timeline;
    expect(new Set(sleepNs.slice(0, 500))).toEqual(new Set([0]));
    expect(new Set(sleepNs.slice(500))).toEqual(new Set([100_000]));
  });

  test('takes its epoch and attenuation as settings', () => {
    const { sleepNs } = runOn(lhp({ epochNs: 1e6, attenuation: 0.75 }), Array(8).fill(200_000)).timeline;
    expect([...sleepNs]).toEqual([0, 0, 0, 0, 0, 150_000, 150_000, 150_000]);
  });
});

describe('when a drive gets faster, from 400 µs to 100 µs', () => {
  const after = (choice, wakeNs) =>
    runOn(choice, 'sim:latency=400us,step=1000ios:100us', { ios: 4000, wakeNs }).timeline.observedNs.slice(1000);

  test('lhp shelves: it stays at twice the latency for a whole epoch', () => {
    const observedNs = after(lhp({}), 2000);
    expect(new Set(observedNs.slice(0, 490))).toEqual(new Set([202_000]));
    expect(observedNs[600]).toBeGreaterThan(100_000);
    expect(observedNs.at(-1)).toBe(100_000);
  });

  test.each([0, 2000])('pas recovers within 20 requests, with a wake-up cost of %i ns', (wakeNs) => {
    const observedNs = after(pas({}), wakeNs);
    expect(observedNs[0]).toBeGreaterThan(380_000);
    expect(Math.min(...observedNs.slice(0, 20))).toBeCloseTo(100_000);
    expect(mean(observedNs.slice(20, 490))).toBeLessThan(101_000);
  });
});

describe.each([
  ['lhp', lhp],
  ['pas', pas],
  ['dpas', dpas],
])('%s', (_name, factory) => {
  test('leaves a flush to wake the thread', () => {
    const driver = new Driver(factory({}));
    expect(driver.submit(0, Op.flush, 0)).toBe(false);
    expect(driver.plan()).toEqual({ mode: 'sleep', forNs: Infinity });
    expect(driver.look(1000, 0)).toBe(1);
  });

  test('delivers every request, within the ceiling of its completion, at any depth and mix', () => {
    const property = fc.property(fc.integer({ min: 1, max: 200 }), fc.nat(1000), (depth, seed) => {
      const drive = `sim:tlc,order=random,spike=20ms:2ms:30x,seed=${seed}`;
      const options = { ios: 1500, depth, wakeNs: 2000, sizes: [512, 4096, 131_072], readShare: 0.7 };
      const { deviceNs, observedNs } = runOn(factory({ ceilingNs: 1e6 }), drive, options).timeline;
      const lateNs = observedNs.map((ns, at) => ns - deviceNs[at]);
      expect(Math.min(...observedNs)).toBeGreaterThan(0);
      expect(Math.min(...lateNs)).toBeGreaterThanOrEqual(0);
      expect(Math.max(...lateNs)).toBeLessThanOrEqual(1_002_001);
    });
    fc.assert(property, { seed: 2, numRuns: 20 });
  });
});

test('the next look is at the end of the earliest sleep, whatever the order of sizes and completions', () => {
  const step = fc.tuple(fc.nat(7), fc.constantFrom(512, 4096, 65_536), fc.nat(30_000));
  const property = fc.property(fc.array(step, { size: 'large' }), (steps) => {
    // After one short epoch, each size sleeps for 2 ns a byte, and for good.
    const driver = new Driver(lhp({ epochNs: 1e9, attenuation: 1 }));
    for (const bytes of [512, 4096, 65_536]) {
      driver.submit(0, Op.read, bytes);
      driver.look(2 * bytes, 0);
    }
    driver.look(1e9);
    const wakesNs = new Map();
    for (const [slot, bytes, gapNs] of steps) {
      if (wakesNs.delete(slot)) driver.look(gapNs, slot);
      else if (driver.submit(slot, Op.read, bytes)) wakesNs.set(slot, driver.nowNs + 2 * bytes);
      const leftNs = [...wakesNs.values()].map((wakeNs) => wakeNs - driver.nowNs);
      const anyAwake = leftNs.some((ns) => ns <= 0);
      const forNs = Math.min(...leftNs.filter((ns) => ns > 0), anyAwake ? 250_000 : Infinity);
      expect(driver.plan()).toEqual({ mode: anyAwake ? 'poll' : 'sleep', forNs });
    }
  });
  fc.assert(property, { seed: 3, numRuns: 40 });
});
