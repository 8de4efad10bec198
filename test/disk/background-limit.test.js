import fc from 'fast-check';
import { expect, test } from 'vitest';
import { Op } from '#lib/base/operations.js';
import { median } from '#lib/base/statistics.js';
import { BackgroundLimit } from '#lib/disk/scheduling/background-limit.js';
import { kindOf } from '#lib/disk/scheduling/unloaded-latency.js';

const SECOND_NS = 1e9;
const DEPTH = 128;
const READ = { kind: kindOf(Op.read, 4096, false), latencyNs: 2e5 };
const WRITE = { kind: kindOf(Op.write, 4096, false), latencyNs: 5e6 };
const SLOW = fc.sample(fc.noBias(fc.nat(9)), { seed: 1, numRuns: 5000 }).map((digit) => digit === 0);

/**
 * Keeps the limit filled on a drive that serves `width` requests at once. `requestAt(index)` gives each request's kind and
 * latency. Returns the limit at each completion, and the mean number of requests that were being served.
 */
function keepFilled(limit, clock, { width, requestAt, count }) {
  const freeAtNs = Array(width).fill(clock.nowNs);
  const free = Array.from({ length: DEPTH }, (_, slot) => slot);
  const [inFlight, limits, startNs] = [[], [], clock.nowNs];
  let [sent, servedNs] = [0, 0];
  while (limits.length < count) {
    limit.noteUrgent(clock);
    while (inFlight.length < limit.depth) {
      const { kind = 0, latencyNs } = requestAt(sent++);
      const server = freeAtNs.indexOf(Math.min(...freeAtNs));
      freeAtNs[server] = Math.max(freeAtNs[server], clock.nowNs) + latencyNs;
      inFlight.push({ slot: free.pop(), kind, latencyNs, dueNs: freeAtNs[server] });
      limit.sent(inFlight.at(-1).slot, clock);
    }
    const { slot, kind, latencyNs, dueNs } = inFlight.sort((a, b) => a.dueNs - b.dueNs)[0];
    clock.nowNs = dueNs;
    limit.completed(slot, kind, inFlight.length, clock);
    limit.pass(inFlight.length, clock);
    free.push(inFlight.shift().slot);
    servedNs += latencyNs;
    limits.push(limit.depth);
  }
  return { limits, served: servedNs / (clock.nowNs - startNs) };
}

const even = (latencyNs) => () => ({ latencyNs });

test.each([1, 5, 24])('a drive that serves %i requests at once is kept busy, with little more', (width) => {
  const drive = { width, requestAt: even(1e5), count: 20_000 };
  const { limits, served } = keepFilled(new BackgroundLimit(DEPTH), { nowNs: 0 }, drive);
  expect(served).toBeGreaterThan(0.9 * width);
  expect(median(limits)).toBeLessThanOrEqual(2 * Math.max(2, width));
});

test.each([
  ['stretches of fast reads and of slow writes', 0.95, (index) => (index % 100 < 50 ? READ : WRITE)],
  [
    'reads of which one in ten is twenty times as slow',
    0.7,
    (index) => ({ latencyNs: SLOW[index % SLOW.length] ? 2e6 : 1e5 }),
  ],
])('a drive is kept busy by %s', (_, share, requestAt) => {
  const drive = { width: 24, requestAt, count: 20_000 };
  const { limits, served } = keepFilled(new BackgroundLimit(DEPTH), { nowNs: 0 }, drive);
  expect(served).toBeGreaterThan(share * drive.width);
  expect(median(limits)).toBeLessThan(3 * drive.width);
});

test('the limit follows a drive whose requests come to take longer', () => {
  const [limit, clock] = [new BackgroundLimit(DEPTH), { nowNs: 0 }];
  keepFilled(limit, clock, { width: 16, requestAt: even(1e5), count: 1000 });
  const { limits } = keepFilled(limit, clock, { width: 16, requestAt: even(5e6), count: 1000 });
  expect(median(limits.slice(500))).toBe(32);
});

test('the limit is lifted a second after a lone urgent request, and outlasts the pauses between regular ones', () => {
  const limit = new BackgroundLimit(128);
  const depthAt = (seconds) => {
    limit.pass(1, { nowNs: seconds * SECOND_NS });
    return limit.depth;
  };
  expect(depthAt(0)).toBe(Infinity);
  limit.noteUrgent({ nowNs: 0 });
  expect([depthAt(0.9), depthAt(1.1)]).toEqual([2, Infinity]);
  limit.noteUrgent({ nowNs: 3 * SECOND_NS });
  expect([depthAt(6.5), depthAt(9.1)]).toEqual([2, Infinity]);
});
