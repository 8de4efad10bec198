import fc from 'fast-check';
import { expect, test } from 'vitest';
import { deviationNs, Histogram, meanNs, mergeLatencies, percentileNs } from '#lib/base/histogram.js';
import { mergeSeries, ratesOf, SeriesRecorder } from '#lib/workload/results/series.js';

function latenciesOf(samples) {
  const histogram = new Histogram();
  for (const ns of samples) histogram.record(ns);
  return histogram.latencies();
}

const anyScale = fc.double({ min: 0, max: 12.5, noNaN: true }).map((power) => Math.round(10 ** power));
const samples = fc.array(anyScale, { minLength: 1, maxLength: 300 });

test('percentiles are within 1% of the sorted samples, from nanoseconds to most of an hour', () => {
  const property = fc.property(samples, fc.integer({ min: 1, max: 10_000 }), (values, hundredths) => {
    const sorted = values.toSorted((a, b) => a - b);
    const exact = sorted[Math.ceil((sorted.length * hundredths) / 10_000) - 1];
    const found = percentileNs(latenciesOf(values), hundredths / 100);
    expect(Math.abs(found - exact)).toBeLessThanOrEqual(exact / 100);
    expect(found).toBeGreaterThanOrEqual(sorted[0]);
    expect(found).toBeLessThanOrEqual(sorted.at(-1));
  });
  fc.assert(property, { seed: 1, numRuns: 300 });
});

test('one stall in ten thousand shows above the 99.99th percentile and not at it', () => {
  const latencies = latenciesOf([...Array(9999).fill(100), 90e9]);
  expect(percentileNs(latencies, 99.99)).toBe(100);
  expect(percentileNs(latencies, 99.999)).toBe(90e9);
});

test('the mean and the deviation are those of the samples, not of their buckets', () => {
  const latencies = latenciesOf([1_000_001, 1_000_003, 1_000_005]);
  expect(meanNs(latencies)).toBe(1_000_003);
  expect(deviationNs(latencies)).toBeCloseTo(2, 2);
});

test('merged histograms equal one histogram of all the samples', () => {
  const property = fc.property(samples, samples, (a, b) => {
    const { sumOfSquares, ...whole } = latenciesOf([...a, ...b]);
    expect(mergeLatencies([latenciesOf(a), latenciesOf([]), latenciesOf(b)])).toMatchObject(whole);
  });
  fc.assert(property, { seed: 2, numRuns: 50 });
});

test('a series of a whole day stays short and loses nothing', () => {
  const series = new SeriesRecorder();
  for (let second = 0; second < 86_400; second++) series.add(second * 1e9, 5, 20_480);
  expect(series.ios.length).toBeLessThanOrEqual(600);
  expect(series.ios.reduce((sum, ios) => sum + ios)).toBe(5 * 86_400);
  for (const iops of ratesOf(series, 'ios', 86_400e9)) expect(iops).toBeCloseTo(5, 1);
});

test('series of different intervals are added at the longer one', () => {
  const fine = { intervalNs: 1e8, ios: [1, 2, 3], bytes: [10, 20, 30] };
  const coarse = { intervalNs: 2e8, ios: [100], bytes: [1000] };
  expect(mergeSeries([fine, coarse])).toEqual({ intervalNs: 2e8, ios: [103, 3], bytes: [1030, 30] });
});
