import { expect, test } from 'vitest';
import { BackgroundLimit } from '#lib/disk/scheduling/background-limit.js';

const SECOND_NS = 1e9;

/** Keeps the limit filled on a drive that serves `width` requests at once. Returns the limit at each completion. */
function limitsOn(limit, clock, { width, latencyNs, count }) {
  return Array.from({ length: count }, () => {
    limit.noteUrgent(clock);
    const { depth } = limit;
    clock.nowNs += latencyNs / Math.min(depth, width);
    limit.pass(depth, 1, clock);
    return depth;
  });
}

test.each([1, 5, 24])('a drive that serves %i requests at once is kept busy, with little more', (width) => {
  const limits = limitsOn(new BackgroundLimit(128), { nowNs: 0 }, { width, latencyNs: 1e5, count: 20_000 }).slice(500);
  const elapsed = limits.reduce((sum, depth) => sum + 1 / Math.min(depth, width), 0);
  expect(limits.length / elapsed).toBeGreaterThan(0.95 * width);
  expect(Math.max(...limits)).toBeLessThanOrEqual(2 * Math.max(2, width));
});

test('the limit follows a drive whose requests come to take longer', () => {
  const [limit, clock] = [new BackgroundLimit(128), { nowNs: 0 }];
  limitsOn(limit, clock, { width: 16, latencyNs: 1e5, count: 1000 });
  expect(limitsOn(limit, clock, { width: 16, latencyNs: 5e6, count: 1000 }).at(-1)).toBe(32);
});

test('the limit is lifted a second after a lone urgent request, and outlasts the pauses between regular ones', () => {
  const limit = new BackgroundLimit(128);
  const depthAt = (seconds) => {
    limit.pass(1, 0, { nowNs: seconds * SECOND_NS });
    return limit.depth;
  };
  expect(depthAt(0)).toBe(Infinity);
  limit.noteUrgent({ nowNs: 0 });
  expect([depthAt(0.9), depthAt(1.1)]).toEqual([2, Infinity]);
  limit.noteUrgent({ nowNs: 3 * SECOND_NS });
  expect([depthAt(6.5), depthAt(9.1)]).toEqual([2, Infinity]);
});
