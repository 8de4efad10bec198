// The installed fio is the oracle: the same job file must do the same work, and be reported in the same form.
import { spawnSync } from 'node:child_process';
import { mkdirSync, readdirSync, readFileSync, statSync, symlinkSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { beforeEach, describe, expect, test } from 'vitest';
import { runCli, runCommand } from '../support/child.js';
import { scratchDirectory } from '../support/scratch.js';
import { bench } from './bench-support.js';

const hasFio = spawnSync('fio', ['--version']).status === 0;

/** Each word is a line of the job file. */
async function runBoth(words) {
  const [theirs, ours] = [scratchDirectory(), scratchDirectory()];
  for (const directory of [theirs, ours]) writeFileSync(join(directory, 'a.fio'), words.split(/\s+/).join('\n'));
  const runs = await Promise.all([
    runCommand('fio', ['a.fio', '--output-format=json'], { cwd: theirs }),
    bench(ours, 'a.fio --output-format=json'),
  ]);
  return [theirs, ours].map((directory, index) => {
    const { status, stdout, stderr } = runs[index];
    expect(status, stderr).toBe(0);
    const names = readdirSync(directory).filter((name) => !name.endsWith('.state'));
    const sizes = Object.fromEntries(names.map((name) => [name, statSync(join(directory, name)).size]));
    return { directory, sizes, document: JSON.parse(stdout.slice(stdout.indexOf('{'))) };
  });
}

function workOf({ document, sizes }) {
  const jobs = document.jobs.map((job) => ({
    name: job.jobname,
    group: job.groupid,
    flushes: job.sync.lat_ns.N,
    work: [job.read, job.write, job.trim].map(({ total_ios, io_bytes }) => [total_ios, io_bytes]),
  }));
  return { jobs, sizes };
}

function leavesOf(value, path = '') {
  if (typeof value !== 'object') return [[path, value]];
  return Object.entries(value).flatMap(([key, inner]) => leavesOf(inner, `${path}/${key}`));
}

describe.concurrent('beside fio', () => {
  beforeEach(({ skip }) => skip(!hasFio, 'fio is not installed'));

  test.each([
    `[global] size=1m [plain] [odd] size=10k [offset] rw=write offset=256k [short] rw=randread io_size=10k
      [long] stonewall io_limit=2500k rw=randwrite [few] number_ios=10 loops=3 [many] number_ios=1k`,
    `[global] rw=randread [three] size=1m nrfiles=3 [each] filesize=256k nrfiles=2 [part] filesize=1m size=512k
      [named] filename=f:g size=1m offset=64k [gone] size=64k unlink=1 [half] size=1m io_size=50%`,
    `[clones] rw=write size=256k numjobs=3 offset_increment=256k filename=f
      [global] group_reporting size=128k [a] stonewall numjobs=2 [b] rw=write bs=8k [c] new_group bs=4k,16k rw=randwrite`,
    `[global] size=1m [flush] rw=write fsync=16 [data] rw=randwrite fdatasync=100
      [trims] ioengine=null rw=trimwrite [trim] ioengine=null rw=randtrim bs=64k`,
  ])('moves the same bytes in the same number of requests, and leaves the same files (%#)', async (words) => {
    const [theirs, ours] = await runBoth(words);
    expect(workOf(ours)).toEqual(workOf(theirs));
  });

  test.each([
    '--directory=vol --filename=$PWD/f',
    '--filename=$PWD/f --directory=vol',
    '--directory=deep/. --filename=../f',
    '--filename f --sync dsync --direct 0 --write_bw_log vol/x --continue_on_error none --kb_base 1024 --unlink 0',
    '--filename=f --fadvise_hint random --write_iops_log y --per_job_logs 0 --sync 1',
  ])('writes the same files for %s', async (line) => {
    const [theirs, ours] = await Promise.all(
      [(args, options) => runCommand('fio', args, options), (args, options) => runCli(['bench', ...args], options)].map(
        async (run) => {
          const cwd = scratchDirectory();
          mkdirSync(join(cwd, 'vol', cwd), { recursive: true });
          mkdirSync(join(cwd, 'vol/deep'));
          symlinkSync('vol/deep', join(cwd, 'deep'));
          const args = `--name=j --rw=write --size=8k --output-format=json ${line}`.split(' ');
          const { status, stdout, stderr } = await run(
            args.map((word) => word.replace('$PWD', cwd)),
            { cwd },
          );
          expect(status, stderr).toBe(0);
          const files = readdirSync(cwd, { recursive: true }).filter((name) => statSync(join(cwd, name)).isFile());
          const { sync } = JSON.parse(stdout).jobs[0]['job options'];
          return { sync, files: files.map((name) => name.replace(cwd, '/PWD')).sort() };
        },
      ),
    );
    expect(ours).toEqual(theirs);
  });

  test('gives the same mix', async () => {
    const both = await runBoth('[a] ioengine=null size=64m rw=randrw rwmixwrite=30 bssplit=4k/80:16k/20');
    const [theirs, ours] = both.map(({ document: { jobs } }) => {
      const [{ read, write }] = jobs;
      const [ios, bytes] = [read.total_ios + write.total_ios, read.io_bytes + write.io_bytes];
      return { writeShare: write.total_ios / ios, sizeShare: bytes / 2 ** 26 };
    });
    expect(ours.writeShare).toBeCloseTo(theirs.writeShare, 1.3);
    expect(ours.sizeShare).toBeCloseTo(theirs.sizeShare, 2);
  });

  test('has its JSON fields, with their types and units', async () => {
    const [theirs, ours] = await runBoth('[a] size=4m rw=randrw fsync=100 rate_iops=4000 percentile_list=50:99.9');
    const ourLeaves = new Map(leavesOf(ours.document));
    for (const [path, value] of leavesOf(theirs.document)) {
      expect(typeof ourLeaves.get(path), path).toBe(typeof value);
      if (/\/(bw|bw_bytes|\w*_(min|max)|min|max|runtime|ctx|\d+\.0+)$/.test(path))
        expect(ourLeaves.get(path) % 1, path).toBe(0);
    }
    // The same relations between fields hold only if the units are the same.
    for (const { document } of [theirs, ours]) {
      const [{ read, latency_ns, latency_us, latency_ms }] = document.jobs;
      expect(document['fio version']).toMatch(/^fio-3\.\d+/);
      expect(read.bw_bytes / read.bw / 1024).toBeCloseTo(1, 1);
      expect((read.iops * read.runtime) / 1000 / read.total_ios).toBeCloseTo(1, 1);
      expect(read.clat_ns.percentile['50.000000']).toBeGreaterThan(100);
      expect(read.clat_ns.mean * read.total_ios).toBeLessThan(read.runtime * 1e6);
      const classes = [latency_ns, latency_us, latency_ms].flatMap(Object.values);
      expect(classes.reduce((sum, share) => sum + share)).toBeCloseTo(100, 0);
    }
  });

  test('writes logs of the same names and columns', async () => {
    const both = await runBoth(
      '[a] size=64k [b] size=32k rw=write write_lat_log=x write_bw_log=x write_iops_log=y log_offset=1',
    );
    for (const name of ['x_lat.2.log', 'x_clat.2.log', 'x_bw.2.log', 'y_iops.2.log']) {
      const [theirs, ours] = both.map(({ directory }) =>
        readFileSync(join(directory, name), 'latin1').replace(/^\d+, \d+, /gm, 'time, value, '),
      );
      expect(ours).toBe(theirs);
    }
  });
});
