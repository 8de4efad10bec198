import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { parseHTML } from 'linkedom';
import { describe, expect, it } from 'vitest';
import { runCli } from '../support/child.js';
import { scratchDirectory } from '../support/scratch.js';
import { documentOf, fixture, job, save } from './documents.js';

const OURS = fixture('qpair-format-1.json');
const FIO = fixture('fio-3.33-plus.json');

function rowsOf(html) {
  const rows = [...parseHTML(html).document.querySelectorAll('tr')].map((row) =>
    [...row.children].map((cell) => cell.textContent),
  );
  return new Map(rows.map(([name, ...cells]) => [name, cells]));
}

describe('qpair report', () => {
  it('still opens a result of format 1, with its figures', async () => {
    const { stdout } = await runCli(['report', OURS, '--output-format=json']);
    const saved = JSON.parse(readFileSync(OURS, 'utf8')).jobs;
    const [{ jobs }] = JSON.parse(stdout).results;
    expect(jobs.map(({ name }) => name)).toEqual(['reads', 'paced']);
    const { iops, bw_bytes, clat_ns } = saved[1].write;
    expect(jobs[1].directions[1]).toMatchObject({
      direction: 'write',
      iops,
      bw_bytes,
      p99_ns: clat_ns.percentile['99.000000'],
    });
  });

  it("lays ours and fio's side by side, with the drive and what the policy counted", async () => {
    const document = JSON.parse(readFileSync(OURS, 'utf8'));
    Object.assign(document.qpair.drives[0], {
      model: 'A <b>drive</b>',
      firmware: '1.2',
      temperature_before_c: 35,
      temperature_after_c: 48,
    });
    const { status, stdout } = await runCli(['report', save(document), FIO]);
    expect(status).toBe(0);
    const rows = rowsOf(stdout);
    expect(rows.get('tool')).toEqual(['qpair 0.1.0', 'fio-3.33']);
    expect(rows.get('drive model')).toEqual(['A <b>drive</b>', '–']);
    expect(rows.get('drive temperature')[0]).toBe('35 °C before, 48 °C after');
    expect(rows.get('rw')).toEqual(['randread', 'randrw', 'randrw']);
    expect([...rows.keys()]).toEqual(
      expect.arrayContaining(['sleep, read 4 KiB', 'OVER', 'timer failures', 'time by mode']),
    );
    expect(stdout.match(/<figure>/g)).toHaveLength(4);
  });

  it('starts its page with the figures and then the warnings, each given once', async () => {
    const document = JSON.parse(readFileSync(OURS, 'utf8'));
    document.jobs = [document.jobs[0], { ...document.jobs[0], jobname: 'again' }];
    document.jobs[0].qpair.warnings = ['it was cold'];
    const { stdout } = await runCli(['report', save(document)]);
    const first = [...parseHTML(stdout).document.querySelector('section').children];
    expect(first.map(({ textContent }) => textContent)).toEqual([
      expect.stringMatching(/^reads read: \S+ IOPS/),
      expect.stringMatching(/^again read: \S+ IOPS/),
      'Warning: reads and again: it was cold',
    ]);
  });

  it('exits with 1 on a miss, says what moved, and keeps its JSON whole', async () => {
    const [old, slow] = [1000, 500].map((iops) => save(documentOf(job('a', { iops }))));
    const missed = await runCli(['report', slow, `--baseline=${old}`, '--output-format=json']);
    expect(missed).toMatchObject({ status: 1, stderr: expect.stringContaining('read IOPS fell 50%') });
    expect(JSON.parse(missed.stdout).results[0].gate.passed).toBe(false);
    expect((await runCli(['report', old, `--baseline=${slow}`])).status).toBe(0);
  });

  it('does not draw over a result', async () => {
    const path = save(documentOf(job('a')));
    expect((await runCli(['report', path, `--html=${path}`])).status).toBe(2);
    expect(JSON.parse(readFileSync(path, 'utf8')).jobs).toHaveLength(1);
  });
});

describe('qpair bench', () => {
  it('draws its page even when it misses the gate', async () => {
    const page = join(scratchDirectory(), 'run.html');
    const words = [
      'sim:latency=1ms',
      '--rw=randread',
      '--number_ios=20',
      '--max-percentile=50:500us',
      `--html=${page}`,
    ];
    expect(await runCli(['bench', ...words])).toMatchObject({
      status: 1,
      stderr: expect.stringContaining('over the limit of 500 µs'),
    });
    expect(rowsOf(readFileSync(page, 'utf8')).get('miss')[1]).toMatch(/^read p50 latency/);
  });
});
