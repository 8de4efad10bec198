import { readFileSync, truncateSync } from 'node:fs';
import fc from 'fast-check';
import { describe, expect, it } from 'vitest';
import { renderText } from '#lib/report/render/document.js';
import { resultsBlocks } from '#lib/report/results-page.js';
import { readSavedResult, toSavedResult } from '#lib/report/saved/read.js';
import { percentileOf, queueIosOf } from '#lib/report/saved/result.js';
import { direction, documentOf, fixture, job, save } from './documents.js';

const fioText = readFileSync(fixture('fio-3.33-plus.json'), 'utf8');
const jobsOf = (document) => toSavedResult(document, 'a.json').jobs;

describe("fio's JSON", () => {
  it('gives from its histogram the percentiles that fio itself printed', () => {
    const { write } = JSON.parse(fioText).jobs[0];
    const [, flow] = readSavedResult(save(fioText)).jobs[0].flows;
    expect(flow).toMatchObject({ direction: 'write', iops: write.iops, bytesPerSecond: write.bw_bytes });
    for (const percent of [30, 50, 90]) {
      expect(percentileOf({ ...flow, percentiles: new Map() }, percent)).toBe(
        write.clat_ns.percentile[percent.toFixed(6)],
      );
    }
  });

  it.each(
    Object.entries({
      'a byte-order mark and CRLF': `\ufeff${fioText.replaceAll('\n', '\r\n')}`,
      "PowerShell's UTF-16": Buffer.from(`\ufeff${fioText}`, 'utf16le'),
      'big-endian UTF-16': Buffer.from(fioText, 'utf16le').swap16(),
      'messages before it': `note: both iodepth >= 1 and {sync} are "selected\n{"level":"info"}\nJobs: 1\r${fioText}`,
      'the normal output after it': `${fioText}\nmix: (groupid=0, jobs=1): err= 0\n`,
      'one line': JSON.stringify(JSON.parse(fioText)),
      'a list around it': `[${fioText}]`,
      "C's nan": fioText.replace(/("bw_dev" : )[\d.]+/, '$1-nan'),
      'a trailing comma': fioText.replace(/\}\s*$/, ',}'),
    }),
  )('reads the same with %s', (_, content) => {
    expect(readSavedResult(save(content)).jobs).toEqual(jobsOf(JSON.parse(fioText)));
  });

  it('uses the last of several results, and says so', () => {
    const text = [1, 2].map((iops) => JSON.stringify(documentOf(job('a', { iops })))).join('\n');
    const result = readSavedResult(save(text));
    expect(result.jobs[0].flows[0].iops).toBe(2);
    expect(result.warnings).toEqual(['it holds 2 results, of which the last is used']);
  });

  it('keeps the UTF-8 around a stray byte, and warns of it', () => {
    const [before, after] = JSON.stringify(documentOf(job('é|µ'))).split('|');
    const result = readSavedResult(save(Buffer.concat([Buffer.from(before), Buffer.of(0xfc), Buffer.from(after)])));
    expect(result.jobs[0].name).toBe('éüµ');
    expect(result.warnings[0]).toMatch(/not UTF-8/);
  });

  it('adds up clones, with percentiles from their joint histogram', () => {
    const fast = job('a', { iops: 900, bins: { 10000: 900 } });
    const [merged, ...rest] = jobsOf(documentOf(fast, job('a', { iops: 100, bins: { 50000: 100 } })));
    expect(rest).toEqual([]);
    expect(merged.flows[0].iops).toBe(1000);
    expect([90, 91].map((percent) => percentileOf(merged.flows[0], percent))).toEqual([10_000, 50_000]);
  });

  it("takes the slowest clone's percentile where there is no histogram", () => {
    const [merged] = jobsOf(documentOf(job('a', { p99: 7000 }), job('a', { p99: 9000 })));
    expect(percentileOf(merged.flows[0], 99)).toBe(9000);
  });

  it("spreads a shared queue's wake-ups over the I/Os of all its jobs", () => {
    const shared = { 'job options': { 'shared-queue': '1' } };
    const result = toSavedResult(
      documentOf(job('a', { iops: 1 }, shared), job('b', { iops: 20 }, shared), job('c', { iops: 300 })),
      'a',
    );
    expect(result.jobs.map((one) => queueIosOf(one, result))).toEqual([21, 21, 300]);
  });

  it('keeps apart two sections of one name', () => {
    const sections = [job('a'), job('a', {}, { groupid: 1 }), job('a', {}, { 'job options': { bs: '1m' } })];
    expect(jobsOf(documentOf(...sections)).map(({ name }) => name)).toEqual(['a', 'a #2', 'a #3']);
  });

  it('reads the forms of --client, of unified_rw_reporting and of fio 2', () => {
    const clients = { client_stats: [job('a', {}, { hostname: 'h1' }), job('All clients')] };
    expect(jobsOf(clients).map(({ name }) => name)).toEqual(['h1: a']);
    expect(jobsOf(documentOf({ jobname: 'a', mixed: direction() }))[0].flows[0].direction).toBe('mixed');
    const read = { iops: 10, bw: 40, runtime: 1000, clat: { min: 1, max: 9, mean: 5, percentile: { '99.000000': 8 } } };
    const [flow] = jobsOf(documentOf({ jobname: 'a', read }))[0].flows;
    expect([flow.bytesPerSecond, flow.latency.meanNs, percentileOf(flow, 99)]).toEqual([40_960, 5000, 8000]);
  });
});

describe('a bad result', () => {
  it.each([
    ['', /holds no JSON with jobs/],
    [fioText.slice(0, 2000), /cut off/],
    [fioText.replace('"groupid" : 0,', '"groupid" : 0'), /not valid JSON at line 10/],
    [`{"jobs":${'['.repeat(100_000)}`, /deeper than 32/],
    [documentOf(), /has 0 jobs/],
    [documentOf(job('a', { iops: 'fast' })), /'jobs\[0\].read.iops' is 'fast'/],
    [{ ...documentOf(job('a')), qpair: { format: 2 } }, /format 2.*upgrade qpair/],
  ])('is refused with its cause (%#)', (content, message) => {
    expect(() => readSavedResult(save(content))).toThrow(message);
  });

  it('is refused past 64 MiB', () => {
    const path = save('');
    truncateSync(path, 2 ** 32);
    expect(() => readSavedResult(path)).toThrow(/limit of 64 MiB/);
  });

  it('is either reported or refused, whichever of its values is replaced', () => {
    const text = readFileSync(fixture('qpair-format-1.json'), 'utf8');
    const damage = (steps, value) => {
      const document = JSON.parse(text);
      let [holder, key] = [{ document }, 'document'];
      for (const step of steps) {
        const keys = typeof holder[key] === 'object' ? Object.keys(holder[key]) : [];
        if (keys.length > 0) [holder, key] = [holder[key], keys.at(-1 - (step % keys.length))];
      }
      holder[key] = value;
      try {
        expect(renderText(resultsBlocks([toSavedResult(document, 'a')], new Map()))).toContain('To repeat the run');
      } catch (error) {
        if (error.code !== 'ERR_QPAIR_INVALID') throw error;
      }
    };
    const paths = fc.array(fc.nat(40), { minLength: 1, maxLength: 7 });
    fc.assert(fc.property(paths, fc.jsonValue({ maxDepth: 2 }), damage), { seed: 5, numRuns: 400 });
  });
});
