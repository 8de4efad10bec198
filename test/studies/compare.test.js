import { readdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { QpairError } from 'qpair';
import { describe, expect, it } from 'vitest';
import { system } from '#lib/base/system.js';
import { policyFacts } from '#lib/report/facts.js';
import { clearlyHigher, spreadOf } from '#lib/studies/compare/noise.js';
import { runRounds, withBusyThreads } from '#lib/studies/compare/rounds.js';
import { recommend } from '#lib/studies/compare/summary.js';
import { quietJsonOf, runCli } from '../support/child.js';
import { PORTABLE_POLICIES } from '../support/policies.js';
import { scratchDirectory } from '../support/scratch.js';

describe('noise', () => {
  it('gives the median and the range', () => {
    expect(spreadOf([4, 1, 10, 2])).toEqual({ median: 3, min: 1, max: 10 });
  });

  it.each([
    ['a steady 5% under a drift that is far larger', [105, 210, 316], [100, 200, 300], true],
    ['five rounds that agree, one of them stalled', [110, 111, 900, 109, 110], [100, 100, 100, 100, 100], true],
    ['rounds that disagree', [120, 90, 115, 95, 110], [100, 100, 100, 100, 100], false],
    ['a steady difference under 1%', [100.5, 100.5, 100.5], [100, 100, 100], false],
    ['one round', [900], [100], false],
    ['a clearly lower figure', [50, 51, 50], [100, 100, 100], false],
  ])('judges %s', (_, values, others, expected) => {
    expect(clearlyHigher(values, others)).toBe(expected);
  });

  it('recommends the lowest median, and names those it cannot tell from it', () => {
    const figures = { slow: [150, 151, 149], best: [100, 102, 98], near: [99, 104, 101] };
    const summaries = Object.entries(figures).map(([policy, all]) => ({
      policy,
      rounds: all.map((mean_ns) => ({ mean_ns })),
    }));
    expect(recommend(summaries, 'mean_ns', false)).toEqual({
      policy: 'best',
      within_noise: ['near'],
      cannot_tell: 'tie',
    });
  });
});

describe('rounds', () => {
  const done = { latency: { count: 1 } };
  const results = [{ read: done, write: done, trim: done }];

  it('run forwards and backwards in turn, without a policy that is not available', async () => {
    const order = [];
    const run = async (policy) => {
      if (policy === 'x') throw new QpairError('ERR_QPAIR_UNSUPPORTED', 'no x here');
      order.push(policy);
      return results;
    };
    const tournament = { policies: ['a', 'x', 'b'], rounds: 3, signal: new AbortController().signal, run };
    const { unavailable } = await runRounds({ ...tournament, required: false });
    expect(order.join('')).toBe('abbaab');
    expect(unavailable).toEqual([{ policy: 'x', reason: 'no x here' }]);
    await expect(runRounds({ ...tournament, required: true })).rejects.toThrow('no x here');
  });

  it('end at a request that the drive refuses, and do not blame the policy', async () => {
    const error = { code: 'ERR_QPAIR_UNSUPPORTED', cause: 'no trims here', message: 'no trims here' };
    const run = async (policy) => (policy === 'a' ? [{ ...results[0], error }] : results);
    const plan = { policies: ['a', 'b'], required: false, rounds: 1, signal: new AbortController().signal, run };
    await expect(runRounds(plan)).rejects.toThrow('no trims here');
  });

  it('are run again if the machine stood still, and fail if nothing ever completes', async () => {
    const none = { latency: { count: 0 } };
    const empty = [{ read: none, write: none, trim: none }];
    const plan = { policies: ['a'], required: true, rounds: 1, signal: new AbortController().signal };
    const outcomes = [empty, results];
    const { runs } = await runRounds({ ...plan, run: async () => outcomes.shift() });
    expect(runs.get('a')).toEqual([results]);
    await expect(runRounds({ ...plan, run: async () => empty })).rejects.toThrow('no request completed in a round');
  });

  it('drop the one that was interrupted', async () => {
    const controller = new AbortController();
    const run = async (policy, round) => {
      if (round === 1 && policy === 'a') controller.abort();
      return results;
    };
    const { runs } = await runRounds({ policies: ['a', 'b'], rounds: 5, signal: controller.signal, run });
    expect([...runs.values()].map((all) => all.length)).toEqual([1, 1]);
  });

  it('have their busy threads on the chosen CPU, and only while they run', async () => {
    const allowed = system().getAffinity();
    const threads = () => readdirSync('/proc/self/task');
    const cpusOf = (id) => /Cpus_allowed_list:\s*(\S+)/.exec(readFileSync(`/proc/self/task/${id}/status`, 'utf8'))[1];
    const before = threads();
    const added = () => threads().filter((id) => !before.includes(id));
    const pinned = await withBusyThreads(2, allowed.at(-1), async () => added().map(cpusOf));
    expect(pinned).toEqual([`${allowed.at(-1)}`, `${allowed.at(-1)}`]);
    await expect.poll(added).toEqual([]);
    expect(system().getAffinity()).toEqual(allowed);
  });
});

describe('qpair compare', () => {
  const compare = (...words) => quietJsonOf('compare', ...words);

  it('runs every policy that the drive has, and draws them', async () => {
    const page = join(scratchDirectory(), 'compare.html');
    const found = await compare('sim:latency=500us', '--rounds=1', '--runtime=120ms', `--html=${page}`);
    const names = found.policies.map(({ policy }) => policy);
    expect(names).toEqual(PORTABLE_POLICIES);
    expect(found.unavailable.map(({ policy }) => policy)).toEqual(['hybrid']);
    for (const { p50_ns } of found.policies) expect(p50_ns.min).toBeGreaterThan(495_000);

    const html = readFileSync(page, 'utf8');
    for (const text of ['Latency against CPU', 'Latency distribution', 'OVER', 'time by mode', 'aria-label="labels"']) {
      expect(html).toContain(text);
    }
  });

  it('finds that the policy that sleeps takes less CPU', async () => {
    const found = await compare(
      'sim:latency=5ms',
      '--policy=poll,interrupt',
      '--rounds=2',
      '--runtime=100ms',
      '--contention=1',
    );
    const [poll, interrupt] = found.policies.map(({ cpu_ns_per_io }) => cpu_ns_per_io.median);
    expect(interrupt).toBeLessThan(poll);
    expect(found.recommended.cpu.policy).toBe('interrupt');
  });

  it('tells a policy that holds each read for 40 ms from one that does not', async () => {
    const policies = '--policy=adaptive:delta=40ms,side-core,interrupt';
    const found = await compare('sim:', policies, '--rounds=5', '--runtime=150ms');
    // The machine may be busy, so the figures are judged here as if it were not.
    expect(recommend(found.policies, 'mean_ns', false)).toEqual({
      policy: 'interrupt',
      within_noise: [],
      cannot_tell: null,
    });
  });

  it('runs urgent and unmarked reads on one queue with --mixed, under policies with settings', async () => {
    const policies = '--policy=coalesce:timeout=200us,threshold=64,cinterrupts';
    const found = await compare('sim:latency=1ms', '--mixed', policies, '--rounds=1', '--runtime=200ms');
    expect(found.policies.map(({ policy }) => policy)).toEqual(['coalesce:timeout=200us,threshold=64', 'cinterrupts']);
    const [fixed, calibrated] = found.policies;
    expect(fixed.policy_stats.urgent).toBe(0);
    expect(calibrated.policy_stats.urgent).toBeGreaterThan(0);
    expect(calibrated.background_mean_ns.median).toBeGreaterThan(0.99e6);
  });

  it('shows the way that auto took', async () => {
    const found = await compare('sim:latency=3ms', '--policy=auto', '--rounds=1', '--runtime=100ms');
    const facts = Object.fromEntries(policyFacts(found.policies[0].policy_stats));
    expect(facts).toMatchObject({ way: 'interrupt', 'I/Os by adaptive': '0' });
    expect(Number(facts['I/Os by interrupt'])).toBeGreaterThan(0);
  });

  it('uses a scratch file when it has no target, and removes it', async () => {
    const cwd = scratchDirectory();
    const { status, stdout } = await runCli(
      ['compare', '--size=1m', '--policy=poll', '--rounds=1', '--runtime=150ms'],
      {
        cwd,
      },
    );
    expect(status).toBe(0);
    expect(stdout).toMatch(/qpair-scratch-\w+\/data \((io_uring|threads)\)/);
    expect(readdirSync(cwd)).toEqual([]);
  });

  it.each([
    [['null:', '--policy=poll,psa'], 2, /did you mean pas/],
    [['null:', '--mixed', '--rw=write'], 2, /does not go with --mixed/],
    [['null:', '--cpu=9999'], 2, /may not use/],
    [['sim:', '--policy=hybrid'], 1, /hybrid polling/],
    [['sim:errors=100%', '--runtime=200ms'], 1, /under interrupt/],
    [['absent.bin'], 2, /does not exist/],
  ])('refuses %j', async (words, status, message) => {
    expect(await runCli(['compare', ...words])).toMatchObject({
      status,
      stdout: '',
      stderr: expect.stringMatching(message),
    });
  });
});
