// What each study says about given figures, so that no verdict here depends on the machine that runs the tests.
import { describe, expect, test } from 'vitest';
import { forTerminal, renderText } from '#lib/report/render/document.js';
import { adviceOn } from '#lib/studies/compare/advice.js';
import { spreadOf } from '#lib/studies/compare/noise.js';
import { recommend } from '#lib/studies/compare/summary.js';
import { tuningDocument, tuningReport } from '#lib/studies/tune/view.js';

const QUIET = { rival_share: 0.02, steal_share: 0, throttled_share: 0 };

describe('compare', () => {
  /** Each policy has the mean latency and the CPU per I/O of each round, in µs. */
  function judge(figures, busy = false) {
    const policies = Object.entries(figures).map(([policy, both]) => {
      const [means, costs] = both.map((all) => all.map((us) => us * 1000));
      const rounds = means.map((mean_ns, round) => ({ mean_ns, cpu_ns_per_io: costs[round] }));
      return { policy, rounds, mean_ns: spreadOf(means), cpu_ns_per_io: spreadOf(costs) };
    });
    const [latency, cpu] = ['mean_ns', 'cpu_ns_per_io'].map((key) => recommend(policies, key, busy));
    return { latency, cpu, text: adviceOn(policies, latency) };
  }
  const steady = (...figures) => figures.map((us) => [us, us, us]);
  const CLEAR = { poll: steady(100, 100), interrupt: steady(108, 8) };

  test('names a policy that leads by more than the noise', () => {
    expect(judge(CLEAR)).toEqual({
      latency: { policy: 'poll', within_noise: [], cannot_tell: null },
      cpu: { policy: 'interrupt', within_noise: [], cannot_tell: null },
      text: [
        'For latency, use poll: a mean of 100 µs, for 100 µs of CPU per I/O. interrupt is 8% slower than poll, for 8% of its CPU.',
        'For CPU, use interrupt: a mean of 108 µs, for 8 µs of CPU per I/O.',
      ],
    });
  });

  test('trusts no lead on a busy machine', () => {
    const { latency, text } = judge(CLEAR, true);
    expect(latency).toEqual({ policy: 'interrupt', within_noise: ['poll'], cannot_tell: 'busy' });
    expect(text).toEqual([expect.stringMatching(/^qpair cannot tell .* the machine was busy/)]);
  });

  test('recommends none of policies that all tie, and gives programs the default', () => {
    const noisy = (...rounds) => [rounds, rounds];
    const { cpu, text } = judge({ poll: noisy(40, 60, 45), pas: noisy(55, 42, 50), interrupt: noisy(60, 41, 52) });
    expect(cpu).toEqual({ policy: 'interrupt', within_noise: ['poll', 'pas'], cannot_tell: 'tie' });
    expect(text[1]).toMatch(/^For CPU, qpair cannot tell which is best: all 3 policies are within the noise\. More/);
    expect(text.join()).not.toMatch(/use |Of these/);
  });

  test('names the policies that tie for the lead, and one of them that is clearly cheaper', () => {
    const { latency, text } = judge({ ...CLEAR, pas: steady(100.5, 12) });
    expect(latency).toEqual({ policy: 'poll', within_noise: ['pas'], cannot_tell: 'tie' });
    expect(text[0]).toMatch(/cannot tell .*: poll and pas are within .* Of these, pas has the least CPU per I\/O/);
  });

  test('concludes nothing from one round, or from one policy', () => {
    const { cpu, text } = judge({ poll: [[100], [100]], pas: [[200], [10]] });
    expect([cpu.cannot_tell, text]).toEqual(['tie', [expect.stringMatching(/cannot tell .* one round/)]]);
    expect(judge({ poll: CLEAR.poll }).text).toEqual([expect.stringMatching(/^Only poll ran/)]);
  });
});

describe('tune', () => {
  /** Each round has the CPU per I/O, in µs, of the thresholds 1, 2, 4 and so on, which all give the same IOPS. */
  function judge(costs, load = QUIET) {
    const rounds = costs.map((round) =>
      round.map((us, power) => ({ threshold: 2 ** power, iops: 50_000, cpuNsPerIo: us * 1000, wakeupsPerIo: 1 })),
    );
    const gaps = [{ batch: 1, gapsNs: Float64Array.of(20_000) }];
    const info = { target: 'drive', engine: 'io_uring', depth: 256 };
    const tuning = { info, gaps, deltaNs: 20_000, rounds, load, warnings: [] };
    const printed = renderText(forTerminal(tuningReport(tuning)));
    return { ...tuningDocument(tuning), printed, text: printed.split('== Verdict')[1].replace(/\s+/g, ' ') };
  }
  const FALLING = [
    [8.4, 7.1, 3.7, 2.9, 2.1, 2, 2, 2],
    [8.2, 4.6, 3.2, 2.3, 2.4, 1.9, 2.3, 1.9],
    [8.2, 4.7, 4.2, 2.8, 2.3, 2, 2.1, 1.9],
  ];
  const dip = (power) => [9, 5, 5, 5, 5, 5, 5, 5].with(power, 2);

  test('gives the settings on which the rounds agree', () => {
    const { policy, cannot_tell, text, printed } = judge(FALLING);
    expect([policy, cannot_tell]).toEqual([{ name: 'cinterrupts', deltaNs: 20_000, threshold: 16 }, null]);
    expect(text).toContain('Use Δ = 20 µs and a threshold of 16.');
    expect(printed).toContain('█');
  });

  test.each([
    ['busy', 'the machine was busy', FALLING, { ...QUIET, throttled_share: 0.5 }],
    ['tie', 'the thresholds tie', Array(3).fill([3, 3.1, 2.9, 3, 3.2, 2.8, 3, 3])],
    ['tie', 'the rounds chose thresholds of 2, 64 and 128', [1, 6, 7].map(dip)],
  ])('gives the defaults and says %s where %s', (reason, words, costs, load) => {
    const { policy, cannot_tell, text } = judge(costs, load);
    expect([policy, cannot_tell]).toEqual([{ name: 'cinterrupts', deltaNs: 15_000, threshold: 32 }, reason]);
    expect(text).toContain(`qpair cannot tell which settings are best, because ${words}`);
  });
});
