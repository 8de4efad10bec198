// No command may write over a file that it reads, or write two things to one file.
import fs from 'node:fs';
import { join } from 'node:path';
import { describe, expect, test } from 'vitest';
import { CLI, ROOT, runCli, runCommand } from '../support/child.js';
import { scratchDirectory } from '../support/scratch.js';
import { benchJobs } from './bench-support.js';

const FILES = {
  data: Buffer.alloc(1 << 16, 1),
  'a.fio': '[a]\nsize=64k\n',
  'old.json': fs.readFileSync(join(ROOT, 'test/report/fixtures/qpair-format-1.json')),
  trace: '100\n200\n',
  'stray.ini': 'direct=1\n[a]\nbs=4k\n',
  empty: '',
  'sub/kept': Buffer.alloc(1 << 16, 2),
  'late.fio': '[global]\nfilename=kept\n[a]\ndirectory=sub\nrw=write\n',
  titled: 'Our nightly job\n[a]\nbs=4k\n',
};
const LINKS = { link: 'data', dangling: 'new', here: '.', deep: 'sub/deep', 'sub/up': '../dangling' };

function newDirectory() {
  const directory = scratchDirectory();
  fs.mkdirSync(join(directory, 'sub/deep'), { recursive: true });
  for (const [name, bytes] of Object.entries(FILES)) fs.writeFileSync(join(directory, name), bytes);
  for (const [name, target] of Object.entries(LINKS)) fs.symlinkSync(target, join(directory, name));
  fs.linkSync(join(directory, 'data'), join(directory, 'hard'));
  return directory;
}

function contentsOf(directory) {
  return fs.readdirSync(directory, { withFileTypes: true }).map((entry) => {
    const path = join(directory, entry.name);
    return [entry.name, entry.isDirectory() ? contentsOf(path) : entry.isFile() && fs.readFileSync(path, 'base64')];
  });
}

const inShell = (cwd, line) => runCommand('sh', ['-c', `exec "$0" "$1" ${line}`, process.execPath, CLI], { cwd });

const WRITE = '--rw=write --size=64k';

describe.concurrent('a command', () => {
  test.each([
    [`bench new ${WRITE} --html=./new`, /--html is '.\/new', which is also the target 'new'/],
    [`bench new ${WRITE} --html=sub/up`, /also the target 'new'/],
    [`bench sub/new ${WRITE} --output=deep/../new`, /also the target 'sub\/new'/],
    ['bench link --rw=read --output=hard', /also the target 'link'/],
    ['bench sim: --size=64k --output=here/new --html=dangling', /--html is 'dangling', which is also --output/],
    ['bench sim: --size=64k --rw=read --write_bw_log=x --output=./x_bw.1.log', /also .*x_bw\.1\.log/],
    [`bench here/x_iops.2.log ${WRITE} --numjobs=2 --write_iops_log=x`, /also the target/],
    [`bench a.fio --rw=write --filename=./a.fio`, /the target is '.\/a.fio', which is also the job file 'a.fio'/],
    ['bench - --output=a.fio <a.fio', /also the job file/],
    [`bench old.json ${WRITE} --name=a --baseline=here/old.json`, /also --baseline/],
    ['bench sim:trace=trace --rw=read --size=64k --output=trace', /also the trace 'trace'/],
    ['bench data --rw=read >>hard', /standard output is also the target 'data'/],
    ['bench sim: --rw=read --size=64k --html=sub', /not a file/],
    ['bench sim: --rw=read --size=64k --html=absent/a.html', /no such file/],
    [`bench ${WRITE} stray.ini`, /stray\.ini:1: 'direct=1' is outside any section/],
    [`bench ${WRITE} titled`, /titled:1: /],
    [`bench ${WRITE} --write_lat_log data`, /--write_lat_log=data/],
    [`bench ${WRITE} --sync dsnyc`, /did you mean dsync/],
    [`bench ${WRITE} --direct yes`, /--direct is 'yes'/],
    [`bench ${WRITE} --continue_on_error some`, /continue_on_error is 'some'/],
    ['compare a.fio --rw=write --bs=1 --direct=0 --rounds=1 --policy=poll', /is a job file/],
    ['compare sim:trace=trace --rounds=1 --policy=poll --html=trace', /also the trace/],
    ['profile sim:trace=trace --runtime=100ms --html=here/trace', /also the trace/],
    ['tune sim:trace=trace --iodepth=4 --runtime=10ms --html=trace', /also the trace/],
    ['simulate sim:trace=data --trace=trace --html=link', /also the trace 'data'/],
    ['report old.json --html=here/old.json', /also the result 'old.json'/],
    ['doctor data >>hard', /standard output is also the target 'data'/],
    ['serve data --port=0 >>hard', /standard output is also the target 'data'/],
    [`bench --name=a --filename=kept ${WRITE} --write_bw_log sub`, /--write_bw_log=sub/],
    ['bench --rw=read --size=64k --write_bw_log empty', /--write_bw_log=empty/],
    [`bench --name=a --directory=.:sub --filename=kept --numjobs=2 ${WRITE}`, /overwrite 'sub\/kept'.*first directory/],
    [`bench --name=a --filename=kept --directory=sub ${WRITE}`, /overwrite 'sub\/kept'.*fio would use 'kept'/],
    ['bench late.fio', /overwrite 'sub\/kept'.*fio would use 'kept'/],
    ['report --html old.json sub/../trace', /--html is 'old.json', which holds something other than a page/],
    ['report old.json --html=/dev/stdout >>trace', /other than a page/],
    ['bench --html link --rw=read --size=64k', /other than a page/],
    ['bench --output titled --rw=read --size=64k', /--output is 'titled', which is a job file/],
    ['bench --output data --rw=read --size=64k', /holds binary data/],
    [`bench ${WRITE} direct=1`, /--direct=1.*\.\/direct=1/],
    [`bench ${WRITE} time_based`, /--time_based/],
    [`bench ${WRITE} --time_based 1s`, /\.\/1s/],
    [`bench ${WRITE} --direct y`, /\.\/y/],
    ['bench --rw=write --size=8192 k', /\.\/k/],
    ['bench empty --rw=read --size=64k --readonly', /--readonly/],
    ['bench new --rw=read --size=64k --readonly', /--readonly/],
  ])('refuses %s, and touches nothing', async (line, message) => {
    const directory = newDirectory();
    const before = contentsOf(directory);
    expect(await inShell(directory, line)).toMatchObject({ status: 2, stderr: expect.stringMatching(message) });
    expect(contentsOf(directory)).toEqual(before);
  });

  test('refuses a page where standard output goes, unless the page names standard output', async () => {
    const directory = newDirectory();
    expect(await inShell(directory, 'report old.json --html=page >page')).toMatchObject({ status: 2 });
    expect(await inShell(directory, 'report old.json --html=/dev/stdout >page')).toMatchObject({ status: 0 });
    expect(fs.readFileSync(join(directory, 'page'), 'utf8')).toMatch(/^<!doctype/);
  });

  test('adds outputs that name a standard stream to the file behind it', async () => {
    const directory = newDirectory();
    const run = await inShell(directory, 'bench data --rw=read --output=/dev/stdout --html=/dev/stderr >>trace 2>&1');
    expect(run.status).toBe(0);
    expect(fs.readFileSync(join(directory, 'trace'), 'utf8')).toMatch(/^100\n200\n.*IOPS.*<!doctype.*<\/html>\n$/s);
  });

  test('replaces an empty file, and then its own outputs', async () => {
    const directory = newDirectory();
    for (const format of ['normal', 'json', 'normal']) {
      const line = `bench sim: --rw=read --size=8k --html=empty --output=out.job --output-format=${format}`;
      expect(await inShell(directory, line)).toMatchObject({ status: 0 });
    }
  });

  test('takes an operand that looks like a value if it is a path or exists', async () => {
    const directory = newDirectory();
    for (const target of ['./1s', '1s']) await benchJobs(directory, `${WRITE} --direct ${target}`);
  });

  test('makes a scratch file under --readonly', async () => {
    await benchJobs(scratchDirectory(), '--rw=read --size=64k --readonly');
  });

  test('warns of a new file that fio would put elsewhere', async () => {
    const [job] = await benchJobs(newDirectory(), `${WRITE} --name=a --filename=data --directory=sub`);
    expect(job.qpair.targets).toMatchObject([{ target: 'sub/data' }]);
    expect(job.qpair.warnings).toContainEqual(expect.stringContaining("fio would use 'data'"));
  });

  test.each(['sub --filename=kept', '--directory=sub --filename=kept', '--filename=data --directory=here'])(
    'overwrites the one file that %s can mean',
    (words) => benchJobs(newDirectory(), `${WRITE} ${words}`),
  );

  test('lets outputs share /dev/null, and jobs share a log', async () => {
    const cwd = scratchDirectory();
    const jobs = '--per_job_logs=0 --name=a --write_bw_log=x --name=b --write_bw_log=./x';
    const run = await runCli(`bench sim: --size=8k --output=/dev/null --html=/dev/null ${jobs}`.split(' '), { cwd });
    expect(run.status, run.stderr).toBe(0);
    expect(fs.readFileSync(join(cwd, 'x_bw.log'), 'utf8').match(/\n/g)).toHaveLength(4);
  });

  test('still takes a target that follows a bare flag', async () => {
    const directory = newDirectory();
    for (const [flag, target] of [
      ['--rw=write --direct', 'made'],
      ['--rw=write --sync', 'made.bin'],
      ['--rw=read --write_bw_log', 'data'],
    ]) {
      const [job] = await benchJobs(directory, `--size=8k ${flag} ${target}`);
      expect(job.qpair.targets).toMatchObject([{ target }]);
    }
  });

  test('takes two names of a new file for one target', async () => {
    const directory = newDirectory();
    await benchJobs(directory, `${WRITE} --name=a --filename=new --name=b --filename=here/new`);
    expect(fs.statSync(join(directory, 'new')).size).toBe(1 << 16);
  });

  test('leaves an absolute filename alone when the job has a directory', async () => {
    const directory = newDirectory();
    const before = contentsOf(directory);
    const run = await inShell(directory, `bench ${WRITE} --directory=sub --filename="$PWD/data"`);
    expect(run).toMatchObject({ status: 2, stderr: expect.stringContaining('even an absolute filename') });
    expect(contentsOf(directory)).toEqual(before);
  });
});
