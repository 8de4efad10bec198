import { execFileSync } from 'node:child_process';
import { existsSync, readdirSync, readFileSync, statSync, truncateSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { gzipSync } from 'node:zlib';
import { describe, expect, test } from 'vitest';
import { CLI, runCommand } from '../support/child.js';
import { scratchDirectory } from '../support/scratch.js';
import { bench, benchJobs } from './bench-support.js';

const MIB = 2 ** 20;

/** A new directory that holds one file, `data`. */
function directoryWith(contents) {
  const directory = scratchDirectory();
  writeFileSync(join(directory, 'data'), contents);
  return directory;
}

describe.concurrent('qpair bench', () => {
  test('with no workload runs the standard suite on a scratch file, and removes it', async () => {
    const directory = scratchDirectory();
    const jobs = await benchJobs('/', `${directory} --size=8m --runtime=20ms --ramp_time=0`);
    const shapes = jobs.map(({ 'job options': { rw, bs, iodepth } }) => `${rw} ${bs} ${iodepth}`);
    expect(shapes).toEqual(['randread 4k 1', 'randread 4k 32', 'randread 4k 128', 'read 1m 8']);
    for (const { read, write, qpair } of jobs) {
      expect(read.total_ios).toBeGreaterThan(0);
      expect(write.total_ios).toBe(0);
      expect(qpair).toMatchObject({ policy: 'interrupt', polling: 'none', api: 'loop', targets: [{ direct: true }] });
      expect(qpair.cpu_ns_per_io).toBeGreaterThan(0);
    }
    expect(readdirSync(directory)).toEqual([]);
  });

  test('prints a table, with warnings on standard error and no progress', async () => {
    const { status, stdout, stderr } = await bench(directoryWith(Buffer.alloc(MIB, 1)), 'data --rw=randread');
    expect(status).toBe(0);
    expect(stdout).toMatch(/IOPS +Bandwidth.*CPU per I\/O +Wake-ups.*\nrandread +read .* 1 MiB /);
    expect(stdout).toMatch(/p99\.99 +max\n/);
    expect(stderr).toMatch(/^(qpair: warning: .*\n)*$/);
    expect(stderr).toContain('page cache');
  });

  test('measures the latency of an emulated drive through both interfaces', async () => {
    const line = 'sim:latency=2ms --size=80k --iodepth=4 --name=a --name=b --api=promise';
    const jobs = await benchJobs(scratchDirectory(), line);
    expect(jobs.map(({ qpair }) => qpair.api)).toEqual(['loop', 'promise']);
    for (const { read } of jobs) {
      expect(read).toMatchObject({ total_ios: 20, clat_ns: { N: 20 } });
      expect(read.clat_ns.min).toBeGreaterThanOrEqual(2e6);
      expect(read.iops).toBeLessThanOrEqual(2000);
    }
  });

  test('fills the files that it makes, and writes, with data that does not compress or repeat', async () => {
    const directory = directoryWith(Buffer.alloc(MIB));
    await benchJobs(directory, '--size=1m --name=a --filename=made --name=b --filename=data --rw=write --iodepth=16');
    for (const name of ['made', 'data']) {
      const bytes = readFileSync(join(directory, name));
      const blocks = Array.from({ length: 256 }, (_, at) => bytes.toString('hex', at * 4096, (at + 1) * 4096));
      expect(gzipSync(bytes).length).toBeGreaterThan(MIB * 0.99);
      expect(new Set(blocks).size).toBe(256);
    }
  });

  test('warns of holes, and leaves them', async () => {
    const directory = directoryWith('x');
    truncateSync(join(directory, 'data'), 8 * MIB);
    const [job] = await benchJobs(directory, 'data --rw=read --bs=1m --direct=1');
    expect(job.qpair.warnings).toContainEqual(expect.stringContaining('holes'));
    expect(statSync(join(directory, 'data')).blocks * 512).toBeLessThan(MIB);
  });

  test('writes only inside the region that it is given, and unlinks only what it made', async () => {
    const directory = directoryWith(Buffer.alloc(MIB));
    const line = '--filename=data:made --rw=randwrite --offset=256k --size=512k --unlink=1 --iodepth=8';
    const [job] = await benchJobs(directory, line);
    const bytes = readFileSync(join(directory, 'data'));
    const written = [0, 1, 2, 3].map((quarter) =>
      bytes.subarray(quarter * 2 ** 18, (quarter + 1) * 2 ** 18).some(Boolean),
    );
    expect(written).toEqual([false, true, false, false]);
    expect(readdirSync(directory)).toEqual(['data']);
    expect(job.qpair.warnings).toContainEqual(expect.stringContaining('unlink kept data'));
  });

  test.each([
    ['data --iodpeth=4', /did you mean --iodepth\?/],
    ['data --rw=read --size=2m', /a read job never changes a file/],
    ['data --name=a --rw=write --name=b --stonewall --filename=data --bs=1000 --direct=1', /bs of job 'b' is 1000/],
    ['--size=1m --name=a --filename=data:new --rw=write --name=b --stonewall --cpus_allowed=8000', /has CPU 8000/],
    ['data --rw=write --output=data', /--output is 'data'/],
    ['data --rw=write --readonly', /--readonly forbids/],
    ['--rw=write --size=1m --direct=1 1', /unexpected argument '1'/],
    ['data --rw=write --directory=.', /--directory is '.', but the target is 'data'/],
    ['null: --rw=read', /give it a size or a runtime/],
    ['missing', /'missing' does not exist/],
  ])('refuses %s with status 2, and writes nothing', async (line, message) => {
    const directory = directoryWith(Buffer.alloc(MIB));
    expect(await bench(directory, line)).toMatchObject({
      status: 2,
      stdout: '',
      stderr: expect.stringMatching(message),
    });
    expect(readdirSync(directory)).toEqual(['data']);
    expect(readFileSync(join(directory, 'data')).equals(Buffer.alloc(MIB))).toBe(true);
  });

  test('needs --allow-destroy to write to or trim a block device', async ({ skip }) => {
    const directory = directoryWith(Buffer.alloc(MIB, 1));
    let device;
    try {
      device = execFileSync('losetup', ['--find', '--show', join(directory, 'data')], { stdio: 'pipe' })
        .toString()
        .trim();
    } catch {
      skip('this user cannot make a loop device');
    }
    try {
      for (const rw of ['randrw', 'trim']) {
        const refused = await bench(directory, `${device} --rw=${rw}`);
        expect(refused).toMatchObject({ status: 2, stderr: expect.stringContaining('--allow-destroy') });
      }
      expect(readFileSync(device).equals(Buffer.alloc(MIB, 1))).toBe(true);
      const line = `${device} --rw=write --direct=1 --numjobs=2 --size=50% --offset_increment=50% --verify=crc32c`;
      const [job] = await benchJobs(directory, `${line} --group_reporting --allow-destroy`);
      expect(job.qpair.verify).toMatchObject({ checked_blocks: 256, bad_blocks: 0 });
    } finally {
      execFileSync('losetup', ['--detach', device]);
    }
  });

  test('reports a failed request with status 1, and exitall_on_error ends the other jobs', async () => {
    const line =
      '--time_based --runtime=1h --exitall_on_error --name=a --filename=sim:errors=5% --name=b --filename=sim:';
    const [failed, other] = await benchJobs(scratchDirectory(), line, 1);
    expect([failed.error, other.error]).toEqual([5, 0]);
  });

  test('exitall ends a group, idle jobs included, and the next group still runs', async () => {
    const idle = '--name=b --startdelay=1h --name=c --rate_iops=1 --api=promise';
    const line = `null: --size=1m --exitall --name=a ${idle} --name=d --stonewall`;
    const jobs = await benchJobs(scratchDirectory(), line);
    expect(jobs.map(({ groupid }) => groupid)).toEqual([0, 0, 0, 1]);
    expect([jobs[0], jobs[1], jobs[3]].map(({ read }) => read.total_ios)).toEqual([256, 0, 256]);
  });

  test.each(['loop', 'promise'])('gives the jobs of a shared queue their own figures, with the %s API', async (api) => {
    const jobs = '--name=a --size=40k --annotation=urgent --name=b --size=400k --iodepth=16 --rw=write';
    const [a, b] = await benchJobs(scratchDirectory(), `sim: ${jobs} --shared-queue --policy=cinterrupts --api=${api}`);
    expect([a.read.total_ios, a.write.total_ios, b.read.total_ios, b.write.total_ios]).toEqual([10, 0, 0, 100]);
    expect(a.qpair).toMatchObject({ policy: 'cinterrupts', api, wakeups: b.qpair.wakeups });
  });

  test('prints what was measured on Ctrl-C, and cleans up', async () => {
    const directory = scratchDirectory();
    const log = join(directory, 'a_iops.1.log');
    const onSpawn = async (child) => {
      while (child.exitCode === null && !(existsSync(log) && statSync(log).size > 0)) await sleep(20);
      child.kill('SIGINT');
    };
    const line = '--name=a --size=1m --iodepth=8 --time_based --runtime=1h --write_iops_log --output-format=json';
    const { status, stdout } = await bench(directory, line, { onSpawn });
    const { jobs, qpair } = JSON.parse(stdout);
    expect([status, qpair.interrupted]).toEqual([130, true]);
    expect(jobs[0].read.total_ios).toBe(readFileSync(log, 'latin1').split('\n').length - 1);
    expect(readdirSync(directory)).toEqual(['a_iops.1.log']);
  });

  test('shows progress on a terminal', async ({ skip }) => {
    if (!existsSync('/usr/bin/script')) skip('script is not installed');
    const line = `'${process.execPath}' '${CLI}' bench sim: --rate_iops=100 --runtime=1`;
    const { stdout } = await runCommand('script', ['-qec', line, '/dev/null']);
    expect(stdout).toMatch(/\[[#.]+\] +\d+% .* IOPS/);
  });

  test('runs the chosen section of a job file, and --parse-only touches nothing', async () => {
    const directory = scratchDirectory();
    writeFileSync(
      join(directory, 'a.fio'),
      '[global]\r\nsize=64k\r\n[x]\r\nrw=write\r\n[y]\r\nrw=randread\r\nioengine=posixaio',
    );
    expect(await bench(directory, 'a.fio --parse-only')).toMatchObject({ status: 0 });
    expect(readdirSync(directory)).toEqual(['a.fio']);
    expect(await benchJobs(directory, 'a.fio --section=y')).toMatchObject([
      {
        jobname: 'y',
        read: { total_ios: 16 },
        qpair: { warnings: expect.arrayContaining([expect.stringMatching(/posixaio ran on/)]) },
      },
    ]);
    expect(readdirSync(directory)).toEqual(['a.fio', 'y.0.0']);
  });

  test('draws a page, and exits with 1 when the gate is missed', async () => {
    const directory = scratchDirectory();
    const run = await bench(
      directory,
      'sim:latency=2ms --size=40k --rw=read --min-iops=1000 --html=a.html --output=a.txt',
    );
    expect(run).toMatchObject({ status: 1, stdout: '', stderr: expect.stringContaining('IOPS') });
    expect(readFileSync(join(directory, 'a.html'), 'utf8')).toContain('<svg');
    expect(readFileSync(join(directory, 'a.txt'), 'utf8')).toContain('40 KiB');
  });
});
