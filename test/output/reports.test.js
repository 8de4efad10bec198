import { mkdirSync, readFileSync, symlinkSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { describe, expect, test } from 'vitest';
import { Arguments } from '#lib/base/input/arguments.js';
import { watchDiskFolders } from '#lib/cli/bench/disk-use.js';
import { OUTPUT_OPTIONS, readOutput } from '#lib/cli/bench/output.js';
import { statusLine } from '#lib/report/fio/status-line.js';
import { readSavedResult } from '#lib/report/saved/read.js';
import { defineJobs } from '#lib/workload/jobs/define.js';
import { runCli } from '../support/child.js';
import { scratchDirectory } from '../support/scratch.js';
import { formatsOf, qpair } from './support.js';

const NULL_JOB = '--name=a --ioengine=null --size=64k';
const outputOf = (line) => readOutput(new Arguments(line.split(' '), OUTPUT_OPTIONS));

test.each([
  ['--output-format=json --minimal', ['terse']],
  ['--minimal --output-format=normal,json+', ['json', 'normal']],
  ['--append-terse', ['terse', 'normal']],
  ['--minimal=0', ['normal']],
])('%s chooses the formats as in fio', (line, formats) => {
  expect(outputOf(line).formats).toEqual(formats);
});

test.each(['--output-format=json,xml', '--terse-version=6', '--status-interval=0', '--eta-interval=10ms', '--eta=x'])(
  '%s is refused by name',
  (line) => {
    expect(() => outputOf(line)).toThrow(line.split('=')[0]);
  },
);

test("a stacked disk has the kernel's counts, and the means of the disks beneath it", () => {
  const root = scratchDirectory();
  const count = (name, ...columns) => writeFileSync(join(root, name, 'stat'), `  ${columns.join('   ')}\n`);
  for (const name of ['md0/slaves', 'sda/sda1', 'sdb']) mkdirSync(join(root, name), { recursive: true });
  writeFileSync(join(root, 'sda/sda1/partition'), '1');
  symlinkSync('../../sda/sda1', join(root, 'md0/slaves/sda1'));
  symlinkSync('../../sdb', join(root, 'md0/slaves/sdb'));
  for (const name of ['md0', 'sda', 'sdb']) count(name, 1, 1, 1, 2 ** 32 - 1, 1, 1, 1, 1, 1, 1, 1);
  const read = watchDiskFolders([join(root, 'md0')]);
  count('md0', 11, 3, 99, 4, 7, 8, 99, 9, 99, 1, 10);
  count('sda', 5, 1, 1, 0, 1, 1, 1, 1, 1, 1e9, 1);
  const own = {
    read_ios: 10,
    read_merges: 2,
    read_ticks: 5,
    write_ios: 6,
    write_merges: 7,
    write_ticks: 8,
    in_queue: 9,
  };
  expect(read()).toMatchObject([
    { name: 'md0', ...own, util: 0, aggr_read_ios: 2, aggr_util: 100 },
    { name: 'sda', read_ios: 4 },
    { name: 'sdb', read_ios: 0 },
  ]);
});

test('the status line counts a job as ended once the next stage has begun', () => {
  const timed = { size: '1m', time_based: 1, stonewall: 1 };
  const jobs = defineJobs([8, 4, 60].map((runtime) => ({ ...timed, runtime })));
  const moved = (ios) => ({ bytes: 4096 * ios, latency: { count: ios } });
  const after = (seconds) => ({
    runtimeNs: seconds * 1e9,
    read: moved(seconds),
    write: moved(0),
    trim: moved(0),
    disks: [{}],
  });
  const before = { elapsedMs: 7000, results: [after(7)] };
  expect(statusLine(jobs, { elapsedMs: 9000, results: [after(8), after(1)] }, before, 0.25)).toBe(
    'Jobs: 1 (f=1): [_(1),R(1),P(1)][12.5%][r=4096B/s][r=1 IOPS][eta 01m:03s]',
  );
});

describe.concurrent('a run', () => {
  test("keeps warnings, Node's too, and a passed gate off standard error and in the result", async () => {
    const cwd = scratchDirectory();
    const warn = `process.on('worker', () => process.emitWarning('odd'));
      if (!require('node:worker_threads').isMainThread) setImmediate(() => process.emitWarning('on a thread'));`;
    writeFileSync(join(cwd, 'warn.cjs'), warn);
    const env = { ...process.env, NODE_OPTIONS: '--require ./warn.cjs' };
    const line = 'fio --name=a --size=64k --iodepth=4 --min-iops=1 --eta=always --output-format=terse,json,normal';
    const { status, stdout, stderr } = await qpair(cwd, line, { env });
    expect({ status, stderr }).toEqual({ status: 0, stderr: '' });
    const { document, text } = formatsOf(stdout);
    expect(document.qpair.warnings.join('\n')).toMatch(/^(?=.*iodepth=4)(?=.*odd)(?=.*on a thread)/s);
    expect(document.qpair.gate).toEqual(['this run passes the gate in 1 of 1 checks']);
    expect(text).toMatch(/^qpair: warning: .*iodepth = 4/m);
    expect(text).not.toMatch(/^qpair: .*\w=/m);
  });

  test('that misses the gate says so on standard error', async () => {
    const { status, stderr } = await qpair(scratchDirectory(), `fio ${NULL_JOB} --minimal --min-iops=1000000000000`);
    expect([status, stderr]).toEqual([1, expect.stringContaining('misses the gate')]);
  });

  test('that carries on after errors reports the first, and succeeds', async () => {
    const line =
      'fio --name=a --filename=sim:errors=100%,size=64k --continue_on_error=read --output-format=terse,json,normal';
    const { status, stdout, stderr } = await qpair(scratchDirectory(), line);
    expect({ status, stderr }).toEqual({ status: 0, stderr: '' });
    const { document, terse, text } = formatsOf(stdout);
    expect(document.jobs[0]).toMatchObject({ error: 5, first_error: 5, total_err: 16 });
    expect([terse[0][4], ...terse[0].slice(-2)]).toEqual(['5', '16', '5']);
    expect(text).toContain('     errors    : total=16, first_error=5/<Input/output error>\n');
  });

  test("shows bad blocks in fio's text, and fails", async () => {
    const cwd = scratchDirectory();
    writeFileSync(join(cwd, 'f'), Buffer.alloc(8192, 7));
    const { status, stdout, stderr } = await qpair(cwd, 'fio --name=a --filename=f --verify=crc32c');
    expect([status, stderr]).toEqual([1, expect.stringContaining('EILSEQ')]);
    expect(stdout).toMatch(/^qpair: verify: corrupt block at file f offset 0, length 4096/m);
    expect(stdout).toContain('err=84');
  });

  test('tells blocks that were never written from bad ones', async () => {
    const cwd = scratchDirectory();
    const job = 'bench --name=a --filename=f --size=1m --rw=randwrite --verify=crc32c';
    await qpair(cwd, `${job} --do_verify=0 --rate_iops=200 --runtime=50ms`);
    const { document, text } = formatsOf(
      (await qpair(cwd, `${job} --verify_only --output-format=json+,normal`)).stdout,
    );
    const [{ qpair: ours, read, write }] = document.jobs;
    expect(ours.verify.unwritten_blocks).toBeGreaterThan(0);
    expect(text).toContain(`none bad, ${ours.verify.unwritten_blocks} never written`);
    expect([read, write].map(({ clat_ns }) => 'bins' in clat_ns)).toEqual([true, false]);
  });

  test("cannot have its formats broken by a job's name, and can be read back from among them", async () => {
    const cwd = scratchDirectory();
    const words = ['--ioengine=null', '--size=64k', '--rw=rw', '--unified_rw_reporting=1', '--output=r'];
    const texts = ['--name={"a;\nb', '--description=c;\n{"jobs": [', '--output-format=terse,json,normal'];
    expect((await runCli(['fio', ...words, ...texts], { cwd })).status).toBe(0);
    const [fields] = formatsOf(readFileSync(join(cwd, 'r'), 'utf8')).terse;
    expect([fields[2], fields.at(-1)]).toEqual(['{"a,\ufffdb', 'c,\ufffd{"jobs": [']);
    const [{ flows }] = readSavedResult(join(cwd, 'r')).jobs;
    expect(flows).toMatchObject([{ direction: 'mixed', ios: 16, series: expect.anything() }]);
  });

  test.each(['bench', 'fio'])(
    'of %s adds each interim report to its file at once, and logs its bandwidth',
    async (command) => {
      const cwd = scratchDirectory();
      const path = join(cwd, 'r');
      writeFileSync(path, 'an earlier result');
      const line = `${command} ${NULL_JOB} --rate_iops=1000 --runtime=50 --time_based --status-interval=100ms --bandwidth-log`;
      const documents = () =>
        readFileSync(path, 'utf8')
          .match(/^\{\n.*?^\}/gms)
          ?.map(JSON.parse) ?? [];
      let child;
      const run = qpair(cwd, `${line} --output-format=json --output=r`, { onSpawn: (spawned) => (child = spawned) });
      try {
        const busy = () => documents().filter(({ jobs }) => jobs[0].read.total_ios > 0).length;
        await expect.poll(busy, { timeout: 30_000 }).toBeGreaterThan(1);
      } finally {
        child.kill('SIGINT');
      }
      expect((await run).status).toBe(130);
      const all = documents();
      const { total_ios } = all.at(-1).jobs[0].read;
      expect(readFileSync(path, 'utf8')[0]).toBe('{');
      expect(all.map(({ qpair: ours }) => ours.interim)).toEqual([...all.slice(1).fill(true), undefined]);
      expect(readSavedResult(path).jobs[0].flows[0].ios).toBe(total_ios);
      expect(readFileSync(join(cwd, 'agg-read_bw.log'), 'utf8')).toMatch(/^(\d+, \d+, 0, 0, 0\n)+$/);
      expect(readFileSync(join(cwd, 'agg-write_bw.log'), 'utf8')).toMatch(/^(\d+, 0, 1, 0, 0\n)+$/);
    },
  );

  test.each([
    ['--name=a --filename=agg-read_bw.log --bandwidth-log', 'is also the target'],
    ['--name=a --filename=missing --allow_file_create=0 --size=4k --output=agg-read_bw.log', 'does not exist'],
  ])('that is refused replaces no file: %s', async (line, cause) => {
    const cwd = scratchDirectory();
    writeFileSync(join(cwd, 'agg-read_bw.log'), 'x'.repeat(4096));
    expect((await qpair(cwd, `fio ${line}`)).stderr).toContain(cause);
    expect(readFileSync(join(cwd, 'agg-read_bw.log'), 'utf8')).toBe('x'.repeat(4096));
  });
});
