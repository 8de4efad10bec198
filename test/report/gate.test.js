import { describe, expect, it } from 'vitest';
import { Arguments } from '#lib/base/input/arguments.js';
import { RESULT_OPTIONS, readGate } from '#lib/cli/shared/results.js';
import { judge } from '#lib/report/saved/gate.js';
import { toSavedResult } from '#lib/report/saved/read.js';
import { direction, documentOf, job, save } from './documents.js';

const gateOf = (words) => readGate(new Arguments(words, RESULT_OPTIONS));
const against = (...jobs) => `--baseline=${save(documentOf(...jobs))}`;

function remarks(jobs, words, outcome = 'miss') {
  const findings = judge(toSavedResult(documentOf(...jobs), 'new.json'), gateOf(words));
  return findings.filter((finding) => finding.outcome === outcome).map(({ job, text }) => `${job}: ${text}`);
}

describe('a baseline', () => {
  const baseline = against(job('a', { iops: 1000, p50: 100_000, p99: 200_000 }));

  it('passes a result exactly at the tolerance, and any that is better', () => {
    expect(remarks([job('a', { iops: 900, p50: 110_000 })], [baseline])).toEqual([]);
    expect(remarks([job('a', { iops: 9000, p50: 10_000 })], [baseline])).toEqual([]);
  });

  it('says what moved, from where and by how much', () => {
    expect(remarks([job('a', { iops: 800, p50: 150_000 })], [baseline, '--tolerance=15%'])).toEqual([
      'a: read IOPS fell 20%, from 1k to 800 (tolerance 15%)',
      'a: read bandwidth fell 20%, from 3.91 MiB/s to 3.13 MiB/s (tolerance 15%)',
      'a: read p50 latency rose 50%, from 100 µs to 150 µs (tolerance 15%)',
    ]);
  });

  it('holds the tail only on request', () => {
    const slowTail = [job('a', { p99: 400_000 })];
    expect(remarks(slowTail, [baseline])).toEqual([]);
    expect(remarks(slowTail, [baseline, '--baseline-percentile=99'])).toEqual([
      expect.stringMatching(/p99 latency rose 100%/),
    ]);
  });

  it('misses when a direction is gone', () => {
    expect(remarks([job('a')], [against(job('a', {}, { write: direction() }))])).toEqual([
      'a: write IOPS fell from 1k to none',
    ]);
  });

  it('matches jobs by name, and notes those that only one side has', () => {
    const old = against(job('gone'), job('b', { iops: 2000 }), job('a'));
    const jobs = [job('a'), job('b'), job('new')];
    expect(remarks(jobs, [old])[0]).toMatch(/^b: read IOPS fell 50%/);
    expect(remarks(jobs, [old], 'note').map((text) => text.split(':')[0])).toEqual(['new', 'gone']);
  });

  it('matches a lone job under any name, and refuses to compare nothing', () => {
    expect(remarks([job('other', { iops: 1 })], [baseline])).toHaveLength(2);
    expect(() => remarks([job('x'), job('y')], [baseline])).toThrow(/use the same job names/);
  });
});

describe('a limit', () => {
  it('counts the IOPS of all directions and clones of a job', () => {
    const clone = job('a', {}, { write: direction() });
    expect(remarks([clone, clone], ['--min-iops=4k'])).toEqual([]);
    expect(remarks([clone], ['--min-iops=4k'])).toEqual(['a: IOPS is 2k, under the minimum of 4k']);
  });

  it('holds a percentile, and misses one that was not recorded', () => {
    expect(remarks([job('a')], ['--max-percentile=p99:0.2ms'])).toEqual([]);
    expect(remarks([job('a')], ['--max-percentile=99:199us', '--max-percentile=97:1s'])).toEqual([
      'a: read p99 latency is 200 µs, over the limit of 199 µs',
      'a: read p97 latency was not recorded; add it to percentile_list',
    ]);
  });

  it('sees a stall that only the latency from the due time shows', () => {
    const qpair = { read: { due_lat_ns: { percentile: { '99.000000': 5e8 } } } };
    expect(remarks([job('a', {}, { qpair })], ['--max-percentile=99:1ms'])).toEqual([
      'a: read p99 latency from the due time is 500 ms, over the limit of 1 ms',
    ]);
  });

  it('is missed by a job that failed or did nothing', () => {
    const jobs = [job('a', {}, { error: 5 }), job('b', { iops: 0 })];
    expect(remarks(jobs, ['--max-percentile=99:1s'])).toEqual(['a: it failed: i/o error', 'b: it did no I/O']);
  });
});

it.each([
  [['--tolerance=5%'], /add --baseline/],
  [['--baseline=absent.json'], /cannot read the result 'absent.json'/],
  [[against(job('a')), '--tolerance=10'], /like 5% or 0.05/],
  [[against(job('a')), '--tolerance=1'], /1% or 100%/],
  [[against(job('a', {}, { error: 5 }))], /cannot be a baseline/],
  [['--max-percentile=99:200'], /with its unit/],
  [['--max-percentile=101:2ms'], /such as 99/],
])('refuses a wrong gate (%#)', (words, message) => {
  expect(() => gateOf(words)).toThrow(
    expect.objectContaining({ code: 'ERR_QPAIR_INVALID', message: expect.stringMatching(message) }),
  );
});
