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
    [`bench ${WRITE} --continue_on_error all`, /continue_on_error is 'all'/],
    ['compare a.fio --rw=write --bs=1 --direct=0 --rounds=1 --policy=poll', /is a job file/],
    ['compare sim:trace=trace --rounds=1 --policy=poll --html=trace', /also the trace/],
    ['profile sim:trace=trace --runtime=100ms --html=here/trace', /also the trace/],
    ['tune sim:trace=trace --iodepth=4 --runtime=10ms --html=trace', /also the trace/],
    ['simulate sim:trace=data --trace=trace --html=link', /also the trace 'data'/],
    ['report old.json --html=here/old.json', /also the result 'old.json'/],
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
    expect(run).toMatchObject({ status: 1, stderr: expect.stringContaining('even an absolute filename') });
    expect(contentsOf(directory)).toEqual(before);
  });
});
