// How the jobs of a flow hold each other back, in virtual time.
import { expect, test } from 'vitest';
import { keepingStore, runModels } from './model.js';

const MS = 1e6;
/** Left alone, the light job makes 1,000 requests a second and the heavy one 100,000. */
const LIGHT = { name: 'light', flow: 1, size: '1m', rate_iops: 1000, runtime: '500ms', time_based: 1 };
const HEAVY = { name: 'heavy', flow: 5, size: '1m', runtime: '500ms', time_based: 1 };
/** A job may lead by its depth and 32 requests. The other's latest request stands for up to five more. */
const LEAD = 1 + 32 + 5;

/** The most by which the heavy job was ever past five times the light one's requests, counted from `fromNs`. */
function greatestLead(light, heavy, fromNs = 0) {
  const timesOf = ({ requests }) => requests.map(({ atNs }) => atNs).filter((atNs) => atNs >= fromNs);
  const lightTimes = timesOf(light);
  let lightCount = 0;
  return timesOf(heavy).reduce((most, atNs, index) => {
    while (lightTimes[lightCount] <= atNs) lightCount++;
    return lightCount === lightTimes.length ? most : Math.max(most, index + 1 - 5 * lightCount);
  }, -Infinity);
}

const run = (sections, settings) =>
  runModels(sections, { latencyNs: () => 10_000, store: keepingStore(), ...settings });

const LOOPS = { size: '64k', time_based: 0, loops: 100_000 };

test.each([
  ['reads', {}, {}],
  ['short loops of the heavy job', {}, LOOPS],
  ['short loops of the light job', LOOPS, {}],
  ['an io_size of many passes', {}, { size: '64k', time_based: 0, io_size: '100g' }],
  ['flushes', {}, { rw: 'write', fsync: 1 }],
  ['a flush after each loop', {}, { ...LOOPS, rw: 'write', end_fsync: 1 }],
  ['trims that are followed by writes', {}, { rw: 'trimwrite' }],
  ['reading back after each loop', {}, { ...LOOPS, rw: 'write', verify: 'crc32c' }],
  ['reading back as the job goes', {}, { rw: 'write', verify: 'crc32c', verify_backlog: 8 }],
])('a flow keeps to its weights with %s', async (_, lightOptions, heavyOptions) => {
  const [light, heavy] = await run([
    { ...LIGHT, ...lightOptions },
    { ...HEAVY, ...heavyOptions, offset: '1m' },
  ]);
  expect([light.result.error, heavy.result.error]).toEqual([undefined, undefined]);
  expect(light.requests.length).toBeGreaterThanOrEqual(499);
  expect(heavy.requests.length).toBeGreaterThanOrEqual(5 * 499);
  expect(greatestLead(light, heavy)).toBeLessThanOrEqual(LEAD);
});

test('a job waits for one of its flow whose thread is late to start', async () => {
  const [light, heavy] = await run([LIGHT, HEAVY], { lateNs: [100 * MS, 0] });
  expect(light.requests[0].atNs).toBe(100 * MS);
  expect(greatestLead(light, heavy)).toBeLessThanOrEqual(LEAD);
});

test('a job with a startdelay holds nobody back until it starts, and then owes nothing', async () => {
  const [light, heavy] = await run([{ ...LIGHT, startdelay: '100ms' }, HEAVY]);
  expect(heavy.requests.filter(({ atNs }) => atNs < 100 * MS).length).toBe(10_000);
  expect(heavy.requests.filter(({ atNs }) => atNs >= 100 * MS).length).toBeGreaterThanOrEqual(5 * 399);
  expect(greatestLead(light, heavy, 100 * MS)).toBeLessThanOrEqual(LEAD);
});

test.each([
  ['has ended', { time_based: 0, number_ios: 10 }],
  ['has failed', { max_latency: 1 }],
  ['only makes its files', { create_only: 1 }],
  ['waits for it to end', { wait_for: 'heavy' }],
  ['has another flow_id', { flow_id: 2 }],
])('a job goes at its own pace beside one that %s', async (_, options) => {
  const [heavy] = await run([HEAVY, { ...LIGHT, ...options }]);
  expect(heavy.requests.length).toBeGreaterThan(48_000);
});
