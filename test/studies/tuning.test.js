import { expect, test } from 'vitest';
import { pickDelta } from '#lib/studies/tune/index.js';
import { pickThreshold } from '#lib/studies/tune/threshold.js';

const sweep = (iops, cpuNs) =>
  iops.map((value, index) => ({ threshold: 2 ** index, iops: value, cpuNsPerIo: cpuNs[index] }));

test('Δ is the whole microsecond that covers nine tenths of the gaps of the sparser workload', () => {
  const gaps = (stepNs) => ({ gapsNs: Float64Array.from({ length: 100 }, (_, index) => (index + 1) * stepNs) });
  expect(pickDelta([gaps(10), gaps(60)])).toBe(6000);
  expect(pickDelta([gaps(0)])).toBe(1000);
});

test('where the core is the bottleneck, the threshold is the start of the plateau', () => {
  const iops = [250, 300, 340, 370, 395, 415, 418, 412];
  const cpuNs = iops.map((value) => 1e6 / value);
  expect(pickThreshold(sweep(iops, cpuNs))).toEqual({ plateau: 32, threshold: 32 });
});

test('where the drive is, it goes on until CPU per I/O levels off, but never gives up throughput', () => {
  const points = sweep([50, 50, 50, 50, 50, 50, 40], [9000, 5000, 3000, 2000, 1400, 1200, 600]);
  expect(pickThreshold(points)).toEqual({ plateau: 1, threshold: 16 });
});
