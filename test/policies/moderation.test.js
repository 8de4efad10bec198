import fc from 'fast-check';
import { describe, expect, test } from 'vitest';
import { Mark } from '#lib/base/request.js';
import { adaptive } from '#lib/policies/adaptive.js';
import { cinterrupts } from '#lib/policies/cinterrupts.js';
import { coalesce } from '#lib/policies/coalesce.js';
import { ExactModerator } from '#lib/policies/moderation/exact.js';
import { ClosedLoop } from './closed-loop.js';
import { DEPTH, drive } from './moderation-driver.js';

const US = 1000;
const inline = (factory, settings = {}) => factory(settings).create({ depth: DEPTH });
const exact = (factory, settings = {}) => new ExactModerator(factory({ ...settings, sideCore: true }).rules, DEPTH);
const times = (count, make) => Array.from({ length: count }, (_, index) => make(index));
/** Requests submitted together, which complete at these microseconds. */
const completingAt = (list, marks = {}) =>
  list.map((us, index) => ({ atNs: 0, latencyNs: us * US, mark: marks[index] ?? Mark.none }));
const deliveredUs = ({ requests }) => requests.map((request) => request.deliveredNs / US);

describe('under any order of annotations and completions', () => {
  const scriptsOf = (latencyNs) =>
    fc
      .array(
        fc.record({
          gapNs: fc.oneof(fc.constant(0), fc.nat(20 * US), fc.nat(500 * US)),
          latencyNs,
          mark: fc.constantFrom(Mark.none, Mark.none, Mark.urgent, Mark.barrier),
        }),
        { maxLength: 150, size: 'max' },
      )
      .map((steps) => {
        let atNs = 0;
        return steps.map((step) => {
          atNs += step.gapNs;
          return { ...step, atNs };
        });
      });
  const scripts = fc.oneof(scriptsOf(fc.nat(20 * US)), scriptsOf(fc.oneof(fc.nat(30 * US), fc.nat(3000 * US))));
  const threshold = fc.integer({ min: 1, max: 80 });
  const delayNs = fc.integer({ min: 20 * US, max: 1000 * US });
  const adaptiveSettings = { threshold, deltaNs: fc.integer({ min: US, max: 50 * US }), maxDelayNs: delayNs };
  const annotated = {
    ...adaptiveSettings,
    outOfOrder: fc.boolean(),
    barrier: fc.constantFrom('relaxed', 'strict'),
    stormGapNs: fc.constantFrom(0, 10 * US, 1e8),
  };
  const check = (settings, verify) =>
    fc.assert(fc.property(fc.record(settings), scripts, fc.boolean(), verify), { seed: 6, numRuns: 100 });
  const lastDoneNs = (requests) => Math.max(...requests.map((request) => request.doneNs));

  test.each([
    ['coalesce inline', coalesce, inline, { threshold, timeoutNs: delayNs }, (s) => s.timeoutNs],
    ['coalesce exact', coalesce, exact, { threshold, timeoutNs: delayNs }, (s) => s.timeoutNs],
    ['adaptive inline', adaptive, inline, adaptiveSettings, (s) => s.maxDelayNs],
    ['adaptive exact', adaptive, exact, adaptiveSettings, (s) => (s.threshold - 1) * s.deltaNs],
    ['cinterrupts inline', cinterrupts, inline, annotated, (s) => s.maxDelayNs],
    ['cinterrupts exact', cinterrupts, exact, annotated, (s) => (s.threshold - 1) * s.deltaNs],
  ])('%s delivers each request once, within its bound', (_, factory, place, settings, boundNs) => {
    check(settings, (chosen, script, counts) => {
      const { requests } = drive(place(factory, chosen), script, { counts });
      // Inline, a drive that is slower than the bound is not looked at before its requests are due.
      const slowestNs = Math.max(0, ...script.map(({ latencyNs }) => latencyNs));
      const graceNs = place === inline && slowestNs > boundNs(chosen) ? slowestNs : 0;
      const wrong = requests.filter((request) => {
        const strict = chosen.barrier === 'strict' && request.mark === Mark.barrier;
        const readyNs = strict ? lastDoneNs(requests.slice(0, request.index + 1)) : request.doneNs;
        const { deliveries, deliveredNs } = request;
        return deliveries !== 1 || deliveredNs < readyNs || deliveredNs > readyNs + boundNs(chosen) + graceNs;
      });
      expect(wrong).toEqual([]);
    });
  });

  test.each([
    ['inline', inline],
    ['exact', exact],
    ['after a side core', (factory, settings) => inline(factory, { ...settings, sideCore: true })],
  ])('%s, a strict barrier never comes before its predecessors', (_, place) => {
    check({ ...annotated, barrier: fc.constant('strict') }, (chosen, script, counts) => {
      const { requests } = drive(place(cinterrupts, chosen), script, { counts });
      const overtakes = (barrier) => requests.slice(0, barrier.index).some((earlier) => earlier.order > barrier.order);
      expect(requests.filter((request) => request.mark === Mark.barrier && overtakes(request))).toEqual([]);
    });
  });

  test.each([
    ['inline', inline],
    ['exact', exact],
  ])('%s, urgent requests and relaxed barriers are delivered as they complete', (_, place) => {
    check({ ...annotated, barrier: fc.constant('relaxed'), stormGapNs: fc.constant(0) }, (chosen, script, counts) => {
      const { requests } = drive(place(cinterrupts, chosen), script, { counts });
      expect(requests.filter(({ mark, doneNs, deliveredNs }) => mark !== Mark.none && deliveredNs > doneNs)).toEqual(
        [],
      );
    });
  });
});

describe('the exact algorithms', () => {
  const burstThenOne = completingAt([10, 14, 18, 22, 26, 100]);

  test('coalesce counts its timeout from the first completion, and so splits a burst', () => {
    const run = drive(exact(coalesce, { timeoutNs: 10 * US }), burstThenOne);
    expect(deliveredUs(run)).toEqual([20, 20, 20, 32, 32, 110]);
  });

  test('adaptive fires Δ after the end of a burst, or at the threshold', () => {
    expect(deliveredUs(drive(exact(adaptive, { deltaNs: 6 * US }), burstThenOne))).toEqual([32, 32, 32, 32, 32, 106]);
    const capped = exact(adaptive, { deltaNs: 6 * US, threshold: 3 });
    expect(deliveredUs(drive(capped, burstThenOne))).toEqual([18, 18, 18, 32, 32, 106]);
  });

  test('adaptive ignores annotations', () => {
    expect(deliveredUs(drive(exact(adaptive), completingAt([10], [Mark.urgent])))).toEqual([25]);
  });

  test('an urgent request goes alone, or takes the others along if out-of-order is off', () => {
    const script = completingAt([10, 11, 12, 13], { 2: Mark.urgent });
    expect(drive(exact(cinterrupts), script).deliveries).toEqual([[2], [0, 1, 3]]);
    expect(drive(exact(cinterrupts, { outOfOrder: false }), script).deliveries).toEqual([[2, 0, 1], [3]]);
  });

  test('urgent requests reaped out of order count toward the threshold', () => {
    const script = completingAt([10, 11, 12], { 1: Mark.urgent, 2: Mark.urgent });
    expect(deliveredUs(drive(exact(cinterrupts, { threshold: 3 }), script))).toEqual([12, 11, 12]);
  });

  test('a relaxed barrier fires as it completes, and a strict one when its predecessors have', () => {
    const script = completingAt([10, 20, 12], { 2: Mark.barrier });
    expect(deliveredUs(drive(exact(cinterrupts), script))).toEqual([12, 35, 12]);
    expect(deliveredUs(drive(exact(cinterrupts, { barrier: 'strict' }), script))).toEqual([20, 20, 20]);
  });
});

describe.each([
  ['inline', inline],
  ['exact', exact],
])('the storm guard, %s', (_, place) => {
  const urgentEvery = (count, gapNs, latencyNs, fromNs = 0) =>
    times(count, (index) => ({ atNs: fromNs + index * gapNs, latencyNs, mark: Mark.urgent }));
  const storm = urgentEvery(5000, 2 * US, 20 * US);

  test('holds a storm of urgent requests near its limit', () => {
    const spanNs = storm.at(-1).atNs;
    expect(drive(place(cinterrupts), storm).deliveries.length).toBeLessThan((1.2 * spanNs) / (10 * US));
    expect(drive(place(cinterrupts, { stormGapNs: 0 }), storm).deliveries).toHaveLength(storm.length);
  });

  test('recovers when the storm has passed', () => {
    const calm = urgentEvery(100, 50 * US, 120 * US, storm.at(-1).atNs);
    const { requests } = drive(place(cinterrupts), [...storm, ...calm]);
    expect(requests.slice(-50).filter((request) => request.deliveredNs > request.doneNs)).toEqual([]);
  });

  test('never delays a lone request', () => {
    const { requests } = drive(place(cinterrupts), urgentEvery(1000, 3 * US, 2 * US), { counts: false });
    expect(requests.filter((request) => request.deliveredNs > request.doneNs)).toEqual([]);
  });
});

describe.each([
  ['blocking', true],
  ['in the event loop', false],
])('inline, %s', (_, counts) => {
  const batches = (count, size, lastMark) =>
    times(count * size, (index) => ({
      atNs: Math.floor(index / size) * 2000 * US,
      latencyNs: (100 + 20 * (index % size)) * US,
      mark: index % size === size - 1 ? lastMark : Mark.none,
    }));

  test('a batch that ends in a barrier costs one wake-up', () => {
    expect(drive(inline(cinterrupts), batches(200, 4, Mark.barrier), { counts }).wakeups).toBe(200);
  });

  test.each([coalesce, adaptive])(
    'a long burst wakes the thread at each threshold, and not at a timer (%#)',
    (factory) => {
      const settings = { threshold: 8, [factory === coalesce ? 'timeoutNs' : 'maxDelayNs']: 1e9 };
      const run = drive(inline(factory, settings), batches(1, 32, Mark.none), { counts });
      expect([...new Set(deliveredUs(run))]).toEqual([240, 400, 560, 720]);
      expect(run.wakeups).toBe(4);
    },
  );

  test.each([1, 16])('an unmarked burst of %i is delivered soon after its end, in about one wake-up', (size) => {
    const { requests, wakeups } = drive(inline(adaptive), batches(500, size, Mark.none), { counts });
    const ends = requests.filter((request) => request.index % size === size - 1);
    const meanDelayNs = ends.reduce((sum, end) => sum + end.deliveredNs - end.doneNs, 0) / ends.length;
    expect(wakeups).toBeLessThan(500 * 1.2);
    expect(meanDelayNs).toBeLessThan(ends[0].latencyNs / 4);
  });
});

describe.each(['coalesce', 'adaptive', 'cinterrupts'])('%s, with unmarked requests', (policy) => {
  const steady = (load, option = policy) => {
    const loop = new ClosedLoop(option, { mark: Mark.none, ...load });
    loop.run(500);
    return loop.run(2000);
  };
  const PACED = { latencyNs: 100 * US, gapNs: 5000 * US };

  test.each([1, 4, 12, 32, 100])('does not wake for nothing on a slow drive, at depth %i', (depth) => {
    for (const drive of [{ latencyNs: 5000 * US }, PACED]) {
      for (const savesInterrupts of [false, true]) {
        const load = { ...drive, depth, savesInterrupts };
        const ours = steady(load);
        expect(ours.vainWakeups).toBeLessThan(0.01);
        expect(ours.wakeups).toBeLessThanOrEqual(1.02 * steady(load, 'interrupt').wakeups);
      }
    }
  });

  test('looks ever more seldom at a drive that stalls', () => {
    const loop = new ClosedLoop(policy, { mark: Mark.none, latencyNs: 50 * US });
    loop.run(100);
    expect(Object.assign(loop, { latencyNs: 10e9 }).run(1).wakeups).toBeLessThan(50);
  });

  test('saves interrupts on a slow drive only with the default bound on the delay', () => {
    const load = { ...PACED, depth: 32, savesInterrupts: true };
    expect(steady(load).interrupts).toBeLessThan(0.1);
    const bounded = { name: policy, [policy === 'coalesce' ? 'timeoutNs' : 'maxDelayNs']: 1000 * US };
    expect(steady(load, bounded).interrupts).toBeGreaterThan(0.95);
  });

  test.each([false, true])('keeps a drive busy at a depth of one threshold, with loudFirst: %s', (loudFirst) => {
    const load = { latencyNs: 100 * US, gapNs: 20 * US, wakeNs: 100 * US, depth: 32, savesInterrupts: true, loudFirst };
    expect(steady(load).meanNs).toBeLessThan(steady(load, 'interrupt').meanNs / 0.9);
  });
});

test.each([
  [coalesce, { deltaNs: 5000 }, /policy coalesce has no option 'deltaNs'/],
  [adaptive, { threshold: 0 }, /threshold of policy adaptive is 0; give a whole number from 1 to 4096/],
  [adaptive, { deltaNs: 15 }, /deltaNs of policy adaptive is 15; give a number from 1000/],
  [cinterrupts, { barrier: 'strikt' }, /did you mean strict/],
])('a wrong setting is refused by name (%#)', (factory, settings, message) => {
  expect(() => factory(settings)).toThrow(message);
});
