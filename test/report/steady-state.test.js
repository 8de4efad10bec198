import { spawnSync } from 'node:child_process';
import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { describe, test } from 'vitest';
import { renderText } from '#lib/report/render/document.js';
import { renderPage } from '#lib/report/render/page.js';
import { resultsBlocks } from '#lib/report/results-page.js';
import { toSavedResult } from '#lib/report/saved/read.js';
import { steadyStateFioText } from '#lib/report/steady-state.js';
import { defineJobs } from '#lib/workload/jobs/define.js';
import { bench } from '../cli/bench-support.js';
import { ROOT, runCommand } from '../support/child.js';
import { scratchDirectory } from '../support/scratch.js';
import { documentOf, job } from './documents.js';

const JOB_FILE = join(ROOT, 'docs/jobs/steady-state.fio');
const blocksOf = (document) => resultsBlocks([toSavedResult(document, 'run')], new Map());
const formOf = (value) =>
  typeof value === 'object' ? Object.entries(value).map(([key, each]) => [key, formOf(each)]) : typeof value;

/** A job of fio's that ran for `seconds`, with a window of 4 s. */
function fioJob(name, ss, attained, iops, seconds) {
  const steadystate = { ss, duration: 4, attained, data: { iops, bw: iops.map((rate) => rate * 4096) } };
  const entry = job(name, { iops: 9000 }, { steadystate });
  return { ...entry, read: { ...entry.read, runtime: seconds * 1000 } };
}

describe("the page of fio's JSON", () => {
  test('answers with the mean of the window, and draws the window and the band', async ({ expect }) => {
    const blocks = blocksOf(documentOf(fioJob('a', 'iops:5.000000%', 1, [990, 1010, 1000, 1000], 20)));
    expect(blocks[0]).toEqual({ kind: 'verdict', text: 'a at steady state: 1k IOPS and 3.91 MiB/s.' });
    const { shades } = blocks.find(({ title }) => title === 'a: steady');
    expect(shades).toEqual([{ x: [16e9, 20e9] }, { x: [16e9, 20e9], y: [950, 1050] }]);
    expect(await renderPage('', blocks)).not.toContain('NaN');
  });

  test.for([
    [[1300, 1100, 900, 700], 20, 'in the last 4 s its IOPS fell by 200 every 1 s, and the limit is 10'],
    [[1000, 1000, 0, 0], 2, 'it ended with 2 of the 4 samples'],
    [[1000, 1000, 0, 0], 20, 'a sample of 1 s with no I/O'],
    [[0, 0, 0, 0], 0.5, 'it ended with 0 of the 4 samples'],
  ])('starts by saying that %j after %d s is not steady', async ([iops, seconds, reason], { expect }) => {
    const blocks = blocksOf(documentOf(fioJob('a', 'iops_slope:10.000000', 0, iops, seconds)));
    expect(blocks[0].text).toMatch(new RegExp(`^Warning: a never reached a steady state.*${reason}`));
    expect(await renderPage('', blocks)).not.toContain('NaN');
  });

  test('shows each clone that was judged alone', ({ expect }) => {
    const clones = [1, 0].map((attained) => fioJob('a', 'iops:1.000000', attained, [5, 5, 5, 5], 9));
    expect(renderText(blocksOf(documentOf(...clones)))).toMatch(/clone 1 never reached[\s\S]*clone 0 at steady/);
  });

  test('refuses a criterion that is damaged', ({ expect }) => {
    expect(() => blocksOf(documentOf(fioJob('a', 'fast', 1, [1], 9)))).toThrow(
      /steadystate\.ss.*should be a criterion/,
    );
  });
});

test("the line of fio's text is as fio prints it for these figures", ({ expect }) => {
  const settings = { metric: 'iops', isSlope: false, limit: 5, isPercent: true, windowNs: 2e9, intervalNs: 1e9 };
  const window = [12_013, 12_003].map((iops) => ({ iops, bytesPerSecond: iops * 4096, latencyNs: 0 }));
  // fio 3.33 has 48.0MB/s here, as it divides KiB by 1000.
  expect(
    steadyStateFioText({ job: defineJobs([{}], 'null:')[0], steadyState: { settings, window, isAttained: true } }),
  ).toBe('  steadystate  : attained=yes, bw=46.9MiB/s (49.2MB/s), iops=12.0k, iops mean dev=0.042%\n');
});

describe.concurrent('a run', () => {
  async function run(expect, line, cwd = scratchDirectory()) {
    const { status, stdout, stderr } = await bench(cwd, `${line} --output-format=json`);
    expect(status, stderr).toBe(0);
    const jobs = Object.fromEntries(JSON.parse(stdout).jobs.map((each) => [each.jobname, each]));
    return { jobs, page: renderText(blocksOf(JSON.parse(stdout))) };
  }

  test('of the shipped job file gives the rate at which the drive settles', async ({ expect }) => {
    const cwd = scratchDirectory();
    const text = readFileSync(JOB_FILE, 'utf8').replace('=30m', '=20s').replace('=5m', '=200ms');
    writeFileSync(join(cwd, 'trial.fio'), text.replace(':0.03%', ':20%'));
    const { jobs, page } = await run(
      expect,
      'sim:size=2m,iops=2k,cliff=2m:4x trial.fio --steadystate_check_interval=100ms',
      cwd,
    );
    // Each of four clones writes 2,000 times a second on the fresh drive, and 500 times on the one that was filled.
    expect(jobs.precondition.write.io_bytes).toBe(2 * 2 ** 20);
    expect(jobs.precondition.write.iops).toBeLessThan(2200);
    expect(jobs['random-write'].steadystate.data.iops_mean).toSatisfy((iops) => iops > 1000 && iops < 3000);
    expect(Object.values(jobs).flatMap((each) => each.steadystate?.attained ?? [])).toEqual(new Array(7).fill(1));
    expect(page).toContain('random-write at steady state: ');
    expect(page).not.toContain('never reached');
  });

  const FALLING = 'sim:iops=4k,cliff=1m:8x --name=a --rw=randwrite --iodepth=64 --time_based --ss_interval=100ms';

  test('on a fresh drive leaves the way there out of its steady figure', async ({ expect }) => {
    const { jobs } = await run(expect, `${FALLING} --runtime=20 --ss=iops:15% --steadystate_duration=400ms`);
    const { attained, iops, series } = jobs.a.qpair.steady_state;
    expect(attained).toBe(true);
    expect(iops).toSatisfy((rate) => rate > 300 && rate < 700);
    expect(series.iops[0]).toBeGreaterThan(iops);
  });

  test('that is cut short says that it never settled', async ({ expect }) => {
    const line = `${FALLING} --runtime=300ms --ss=iops:1% --ss_dur=300ms`;
    const cwd = scratchDirectory();
    const { jobs } = await run(expect, `${line} --html=page.html`, cwd);
    const page = readFileSync(join(cwd, 'page.html'), 'utf8');
    expect(jobs.a.steadystate.attained).toBe(0);
    expect(jobs.a.qpair.warnings).toEqual([expect.stringMatching(/never reached a steady state/)]);
    expect(page.match(/never reached a steady state/g)).toHaveLength(1);
    expect((await bench(scratchDirectory(), line)).stdout).toContain('Steady state of a: NOT REACHED');
  });

  test("has fio's form of JSON, and fio takes the shipped job file", async ({ expect, skip }) => {
    if (spawnSync('fio', ['--version']).status !== 0) skip('fio is not installed');
    const line =
      '--name=a --ioengine=null --size=1m --rate_iops=100 --time_based --runtime=100ms --ss=bw_slope:4k --ss_dur=2';
    const theirs = JSON.parse((await runCommand('fio', [...line.split(' '), '--output-format=json'])).stdout).jobs[0];
    const ours = (await run(expect, line)).jobs.a;
    expect(formOf(ours.steadystate)).toEqual(formOf(theirs.steadystate));
    expect(ours.steadystate).toEqual(theirs.steadystate);
    const parsed = await runCommand('fio', ['--parse-only', '--ioengine=null', '--size=1m', JOB_FILE]);
    expect(parsed).toMatchObject({ status: 0, stderr: '' });
  });
});
