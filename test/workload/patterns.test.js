import fc from 'fast-check';
import { expect, test } from 'vitest';
import { createOrder } from '#lib/workload/requests/order.js';
import { Permutation } from '#lib/workload/requests/random.js';
import { runModel } from './model.js';

const KIB = 1024;
const positionsOf = ({ requests }) => requests.map(({ position }) => position);
const shareOf = (items, matches) => items.filter(matches).length / items.length;

/** How often each place is drawn, most often first, as shares. */
function popularity(distribution, count, draws) {
  const order = createOrder(distribution, { count }, 7);
  const hits = new Float64Array(count);
  const places = new Float64Array(draws);
  order.restart(1);
  order.fill(places, draws);
  for (const place of places) hits[place] += 1 / draws;
  return hits.sort().reverse();
}

test('a permutation gives each number once, whatever the count', () => {
  const property = fc.property(fc.integer({ min: 1, max: 3000 }), fc.integer(), (count, seed) => {
    const permutation = new Permutation(count, seed);
    const mapped = Int32Array.from({ length: count }, (_, index) => permutation.at(index));
    const listed = new Float64Array(count);
    permutation.fill(listed, count >> 1);
    permutation.fill(listed.subarray(count >> 1), count - (count >> 1));
    return [mapped, listed].every((values) => values.sort().every((value, index) => value === index));
  });
  fc.assert(property, { seed: 3, numRuns: 200 });
});

test('random reads of 16 TiB are distinct, aligned, and spread evenly from the first on', async () => {
  const positions = positionsOf(await runModel({ rw: 'randread', bs: 512, size: '16t', number_ios: 16_000 }));
  expect(new Set(positions).size).toBe(16_000);
  expect(positions.every((position) => position % 512 === 0)).toBe(true);
  for (let tib = 0; tib < 16; tib++) {
    expect(shareOf(positions, (position) => Math.floor(position / 2 ** 40) === tib)).toBeCloseTo(1 / 16, 1.8);
  }
});

test('consecutive random blocks are unrelated', async () => {
  const positions = positionsOf(await runModel({ rw: 'randread', size: '64m' }));
  const steps = positions.slice(1).map((position, index) => position - positions[index]);
  expect(shareOf(steps, (step) => step > 0)).toBeCloseTo(0.5, 1.5);
  expect(shareOf(steps, (step) => Math.abs(step) <= 64 * 4 * KIB)).toBeLessThan(0.015);
});

test('a pass covers every byte of its region once, with any sizes and in any order', async () => {
  const sizes = fc.constantFrom({ bs: '4k' }, { bsrange: '4k-64k' }, { bssplit: '4k/50:12k/30:64k/' });
  const shape = [sizes, fc.constantFrom('read', 'randread', 'randwrite'), fc.integer({ min: 16, max: 9000 })];
  const property = fc.asyncProperty(...shape, async (options, rw, blocks) => {
    const { requests } = await runModel({ ...options, rw, offset: '1m', size: blocks * 4 * KIB, iodepth: 4 });
    let end = 1024 * KIB;
    for (const { position, length } of requests.toSorted((a, b) => a.position - b.position)) {
      if (position !== end) return false;
      end += length;
    }
    return end === 1024 * KIB + blocks * 4 * KIB;
  });
  await fc.assert(property, { seed: 4, numRuns: 40 });
});

test('the same seed gives the same order, and another seed or another loop gives another', async () => {
  const run = async (options) => positionsOf(await runModel({ rw: 'randread', size: '1m', ...options }));
  const twoLoops = await run({ loops: 2 });
  expect(await run({})).toEqual(twoLoops.slice(0, 256));
  expect(twoLoops.slice(256)).not.toEqual(twoLoops.slice(0, 256));
  expect(await run({ randseed: 1 })).not.toEqual(await run({ randseed: 2 }));
  expect(await run({ randrepeat: 0 })).not.toEqual(await run({ randrepeat: 0 }));
});

test('norandommap misses the share of blocks that independent draws would', async () => {
  const positions = positionsOf(await runModel({ rw: 'randread', size: '40m', norandommap: 1 }));
  expect(new Set(positions).size / positions.length).toBeCloseTo(1 - 1 / Math.E, 1.5);
});

test('blockalign places blocks off their own boundaries, and still inside the region', async () => {
  const positions = positionsOf(await runModel({ rw: 'randread', size: '64k', blockalign: 512, io_size: '1m' }));
  expect(new Set(positions.map((position) => position % 4096))).toEqual(
    new Set([0, 512, 1024, 1536, 2048, 2560, 3072, 3584]),
  );
  expect(Math.max(...positions)).toBe(60 * KIB);
});

test.each([{}, { norandommap: 1 }])('bssplit and rwmixwrite give their shares, with %j', async (options) => {
  const job = { rw: 'randrw', rwmixwrite: 30, bssplit: '4k/70:16k/20:64k/', size: '1g', number_ios: 10_000 };
  const { requests } = await runModel({ ...job, ...options });
  expect(shareOf(requests, ({ op }) => op === 'write')).toBeCloseTo(0.3, 1.5);
  expect(shareOf(requests, ({ length }) => length === 4 * KIB)).toBeCloseTo(0.7, 1.5);
  expect(shareOf(requests, ({ length }) => length === 64 * KIB)).toBeCloseTo(0.1, 1.5);
});

test.each([0.5, 1, 1.2, 3])('zipf:%d follows its law', (theta) => {
  const weights = Array.from({ length: 100 }, (_, rank) => (rank + 1) ** -theta);
  const sum = weights.reduce((all, weight) => all + weight);
  const found = popularity({ kind: 'zipf', parameter: theta }, 100, 100_000);
  for (const rank of [0, 1, 4]) expect(found[rank]).toBeCloseTo(weights[rank] / sum, 2);
});

test('pareto:0.2 sends four fifths of the requests to a fifth of the blocks', () => {
  const found = popularity({ kind: 'pareto', parameter: 0.2 }, 1000, 100_000);
  expect(found.slice(0, 200).reduce((sum, share) => sum + share)).toBeCloseTo(0.8, 1.7);
});

test('files take turns, and one that is finished waits for the others', async () => {
  const { requests } = await runModel({ filename: 'null:size=8k:null:size=16k' });
  expect(requests.map(({ file, position }) => `${file}@${position / KIB}`).join(' ')).toBe('0@0 1@0 0@4 1@4 1@8 1@12');
});

test('trimwrite writes each block only after its trim has completed', async () => {
  const { requests } = await runModel({ rw: 'randtrimwrite', size: '256k', iodepth: 8 });
  const trims = new Map(requests.filter(({ op }) => op === 'trim').map(({ position, atNs }) => [position, atNs]));
  const writes = requests.filter(({ op }) => op === 'write');
  expect([trims.size, writes.length]).toEqual([64, 64]);
  for (const { position, atNs } of writes) expect(atNs).toBeGreaterThanOrEqual(trims.get(position) + 100_000);
});
