import { describe, expect, test } from 'vitest';
import { Mark } from '#lib/base/request.js';
import { ClosedLoop } from './closed-loop.js';

const US = 1000;
const LOADS = {
  'a fast drive at depth 1': { latencyNs: 8 * US },
  'a flash drive at depth 1': { latencyNs: 80 * US },
  'a slow drive at depth 1': { latencyNs: 3000 * US },
  'a slow drive at depth 64': { latencyNs: 3000 * US, gapNs: 40 * US, depth: 64 },
  'a saturated drive at depth 64': { latencyNs: 8 * US, gapNs: 2 * US, depth: 64 },
};
/** Here a wake-up costs so much that PAS polls all the time. */
const SPINNING = { latencyNs: 160 * US, gapNs: 19 * US, wakeNs: 20 * US, depth: 8 };
const wayOf = (loop) => loop.policy.stats().way;

function steady(policy, load) {
  const loop = new ClosedLoop(policy, { ...load, mark: policy === 'adaptive' ? Mark.none : undefined });
  const ios = load.depth > 1 ? 40_000 : 10_000;
  loop.run(ios);
  return loop.run(ios);
}

test.each(Object.entries(LOADS))('on %s, auto is as fast as the best fixed policy, and about as cheap', (_, load) => {
  const fixed = ['interrupt', 'poll', 'pas', 'adaptive'].map((policy) => steady(policy, load));
  const bestNs = Math.min(...fixed.map(({ meanNs }) => meanNs));
  const close = fixed.filter(({ meanNs }) => meanNs <= 1.05 * bestNs);
  const auto = steady('auto', load);
  expect(auto.meanNs).toBeLessThan(1.05 * bestNs);
  // The first trials, of dearer ways among them, are still a part of so short a run.
  expect(auto.cpuNs).toBeLessThan(2 * Math.min(...close.map(({ cpuNs }) => cpuNs)));
});

describe('within 1,000 I/Os, auto follows', () => {
  test.each([
    ['a drive that slows down', { latencyNs: 8 * US }, 'poll', { latencyNs: 3000 * US }, 'interrupt'],
    ['a drive that speeds up', { latencyNs: 3000 * US }, 'interrupt', { latencyNs: 80 * US }, 'pas'],
    ['a queue that deepens', { latencyNs: 80 * US, gapNs: 20 * US }, 'pas', { depth: 64 }, 'interrupt'],
    ['a queue that empties', { latencyNs: 8 * US, gapNs: 2 * US, depth: 64 }, 'adaptive', { depth: 1 }, 'poll'],
    ['a rival that arrives', SPINNING, 'pas', { sliceNs: 2000 * US }, 'interrupt'],
  ])('%s', (_, load, before, change, after) => {
    const loop = new ClosedLoop('auto', load);
    loop.run(20_000);
    expect(wayOf(loop)).toBe(before);
    Object.assign(loop, change).run(1000);
    expect(wayOf(loop)).toBe(after);
  });
});

test.each([
  ['was there from the start', 0],
  ['came later', 20_000],
])('auto spins again once a rival has left that %s', (_, aloneIos) => {
  const loop = new ClosedLoop('auto', SPINNING);
  loop.run(aloneIos);
  Object.assign(loop, { sliceNs: 2000 * US }).run(20_000);
  expect(loop.policy.stats()).toMatchObject({ sharesCore: true, way: 'interrupt' });
  Object.assign(loop, { sliceNs: Infinity }).run(50_000);
  expect(loop.policy.stats()).toMatchObject({ sharesCore: false, way: 'pas' });
});

test('auto coalesces unmarked requests, and never holds back one that is urgent or a barrier', () => {
  const load = { latencyNs: 8 * US, gapNs: 10 * US, depth: 64 };
  const unmarked = new ClosedLoop('auto', { ...load, mark: Mark.none });
  expect(unmarked.run(5000).wakeups).toBeLessThan(0.1);
  expect(unmarked.policy.stats().ways.adaptive).toBeGreaterThanOrEqual(5000);
  for (const mark of [Mark.urgent, Mark.barrier]) {
    const loop = new ClosedLoop('auto', { ...load, gapNs: 2 * US, mark });
    loop.run(20_000);
    expect(loop.policy.stats()).toMatchObject({ threshold: 0, timeout: 0 });
  }
});
