// What a run does as a whole: its stages, its files, and the jobs that depend on each other.
import { execFileSync } from 'node:child_process';
import { mkdirSync, readdirSync, readFileSync, statSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { describe, expect, test } from 'vitest';
import { system } from '#lib/base/system.js';
import { CLI, runCli, runCommand } from '../support/child.js';
import { TOOL_ENV } from '../support/faulty/host.js';
import { faultyDevice, missingCapability } from '../support/faulty-device.js';
import { scratchDirectory } from '../support/scratch.js';
import { tracer } from '../support/strace.js';

async function run(command, cwd, line, status = 0) {
  const ended = await runCli([command, ...line.trim().split(/\s+/), '--output-format=json'], { cwd });
  expect(ended.status, ended.stderr).toBe(status);
  return { ...ended, jobs: ended.stdout === '' ? [] : JSON.parse(ended.stdout).jobs };
}

const column = (cwd, log, index) =>
  readFileSync(join(cwd, log), 'utf8')
    .trim()
    .split('\n')
    .map((line) => Number(line.split(',')[index]));
const cachedBytes = (path) => Number(execFileSync('fincore', ['-bno', 'RES', path]));

describe.concurrent.each(['bench', 'fio'])('qpair %s', (command) => {
  test('gives each stage its own random offsets', async () => {
    const cwd = scratchDirectory();
    const stages = '--name=w --rw=randwrite --name=r --stonewall --rw=randread';
    await run(command, cwd, `--ioengine=null --size=100g --number_ios=1000 --write_bw_log=x --log_offset=1 ${stages}`);
    expect(new Set([...column(cwd, 'x_bw.1.log', 4), ...column(cwd, 'x_bw.2.log', 4)]).size).toBe(2000);
  });

  test('makes the files of a job whose name is a path there', async () => {
    const cwd = scratchDirectory();
    mkdirSync(join(cwd, 'vol'));
    await run(command, scratchDirectory(), `--name=${cwd}/vol/host --rw=write --size=8k --numjobs=2`);
    expect(readdirSync(join(cwd, 'vol'))).toEqual(['host.0.0', 'host.1.0']);
  });

  test('lets exitall on a later job end a group when an earlier one ends', async () => {
    const line =
      '--filename=sim: --time_based --rate_iops=100 --name=a --runtime=100ms --name=b --runtime=600 --exitall';
    const { jobs } = await run(command, scratchDirectory(), line);
    expect(jobs[1].read.runtime).toBeLessThan(60_000);
  });

  test('fails a job that completes no I/O', async () => {
    const line = '--name=a --filename=sim: --size=4k --rw=rw --rwmixread=99 --verify=md5 --verify_only';
    const { stderr } = await run(command, scratchDirectory(), line, 1);
    expect(stderr).toMatch(/completed no I\/O/);
  });
});

describe.concurrent('a run', () => {
  test('with exit_what=all leaves out the later stages, and with stonewall ends the other groups', async () => {
    const line = (what) => `--filename=sim: --exitall --exit_what=${what} --name=a --number_ios=1
      --name=b --new_group --time_based --runtime=600 --name=c --stonewall --number_ios=1`;
    const namesOf = async (what) =>
      (await run('fio', scratchDirectory(), line(what))).jobs.map(({ jobname }) => jobname);
    expect(await Promise.all(['all', 'stonewall'].map(namesOf))).toEqual([
      ['a', 'b'],
      ['a', 'b', 'c'],
    ]);
  });

  test('starts a job that has wait_for once every clone of the other has ended', async () => {
    const line = `--filename=f --verify=crc32c --name=w --rw=write --do_verify=0 --size=64k --offset_increment=64k --numjobs=2
      --rate_iops=100 --name=r --wait_for=w --size=128k`;
    const { jobs } = await run('fio', scratchDirectory(), line);
    expect(jobs[2].qpair.verify).toMatchObject({ checked_blocks: 32, bad_blocks: 0 });
  });

  test('keeps the threads of a flow to their weights, and lets one go on alone', async (context) => {
    const trace = tracer(context, ['pread64']);
    const line = `--size=16k --name=light --flow=1 --loops=50 --rate_iops=1000 --name=heavy --flow=5 --loops=400`;
    const [program, ...args] = [...trace.prefix, process.execPath, CLI, 'fio', ...line.split(' ')];
    const { status, stderr } = await runCommand(program, args, { cwd: scratchDirectory() });
    expect(status, stderr).toBe(0);
    const order = trace.calls().flatMap((call) => /\/(light|heavy)\.0\.0>$/.exec(call.args[0])?.[1] ?? []);
    const counts = { light: 0, heavy: 0 };
    for (const name of order) {
      counts[name]++;
      if (counts.light === 200) continue;
      // A job may lead by its depth and 32 requests, and each may have been granted one that strace has yet to see.
      expect(counts.heavy).toBeLessThanOrEqual(5 * (counts.light + 1) + 34);
      expect(counts.light).toBeLessThanOrEqual((counts.heavy + 1) / 5 + 34);
    }
    expect(counts).toEqual({ light: 200, heavy: 1600 });
  });

  test('with pre_read finds its region in the page cache', async () => {
    const cwd = scratchDirectory();
    const line = '--name=a --filename=f --size=1m --number_ios=1 --rw=randread';
    await run('fio', cwd, line);
    expect(cachedBytes(join(cwd, 'f'))).toBeLessThan(2 ** 19);
    await run('fio', cwd, `${line} --pre_read=1`);
    expect(cachedBytes(join(cwd, 'f'))).toBe(2 ** 20);
  });

  test("allocates a write job's file under fio's conventions, and fills it under qpair's", async () => {
    const cwd = scratchDirectory();
    for (const command of ['fio', 'bench'])
      await run(command, cwd, `--name=a --filename=${command} --rw=write --size=1m --create_only=1`);
    expect(statSync(join(cwd, 'fio')).blocks * 512).toBeGreaterThanOrEqual(2 ** 20);
    expect(['fio', 'bench'].map((name) => readFileSync(join(cwd, name)).equals(Buffer.alloc(2 ** 20)))).toEqual([
      true,
      false,
    ]);
  });

  test("extends a read job's short file under fio's conventions, and keeps what it held", async () => {
    const cwd = scratchDirectory();
    writeFileSync(join(cwd, 'f'), 'precious');
    await run('fio', cwd, '--readonly --name=a --filename=f --size=8k', 1);
    const { jobs } = await run('fio', cwd, '--name=a --filename=f --size=8k');
    expect(jobs[0].qpair.warnings).toContainEqual(expect.stringContaining('extended from 8 to 8192'));
    expect(readFileSync(join(cwd, 'f'), 'latin1')).toMatch(/^precious.{8184}$/s);
  });

  test('gives each file a size within the range of filesize, and keeps those sizes in a later run', async () => {
    const cwd = scratchDirectory();
    const sizesAfter = async (options) => {
      const { jobs } = await run('fio', cwd, `--name=a --nrfiles=20 --filesize=8k-64k --rw=write ${options}`);
      const sizes = readdirSync(cwd).map((name) => statSync(join(cwd, name)).size);
      expect(jobs[0].write.io_bytes).toBe(sizes.reduce((sum, size) => sum + size));
      return sizes;
    };
    const sizes = await sizesAfter('');
    expect(new Set(sizes).size).toBeGreaterThan(5);
    expect(sizes.filter((size) => size < 8192 || size > 65536)).toEqual([]);
    expect(await sizesAfter('--randseed=9')).toEqual(sizes);
  });

  test('does not extend a job file, nor the image of a file system that is mounted', async (context) => {
    const cwd = scratchDirectory();
    writeFileSync(join(cwd, 'a.fio'), '[a]\nfilename=a.fio\nsize=8k\n');
    expect((await run('fio', cwd, 'a.fio', 1)).stderr).toMatch(/is also the job file/);
    const missing = missingCapability('ext4');
    if (missing) context.skip(missing);
    const [image, folder] = [join(cwd, 'image'), join(cwd, 'mounted')];
    mkdirSync(folder);
    execFileSync('mkfs.ext4', ['-q', image, '8m'], { env: TOOL_ENV, stdio: 'ignore' });
    execFileSync('mount', ['-o', 'loop', image, folder]);
    context.onTestFinished(() => void execFileSync('umount', [folder]));
    expect((await run('fio', cwd, '--name=a --filename=image --size=9m', 1)).stderr).toMatch(/mounted/);
    expect(statSync(image).size).toBe(8 * 2 ** 20);
  });

  test("stops at the end of a device under fio's conventions, and says so", async () => {
    const line = '--name=a --filename=sim:size=1m --offset=256k --size=1g --bs=64k';
    const { jobs } = await run('fio', scratchDirectory(), line);
    expect([jobs[0].read.io_bytes, ...jobs[0].qpair.warnings]).toEqual([
      768 * 1024,
      expect.stringContaining('smaller than'),
    ]);
    await run('bench', scratchDirectory(), line, 2);
  });

  test('with many threads for its CPUs warns of their warming up, unless they have a rate', async () => {
    const warningsOf = async (...options) => {
      const job = ['--name=a', '--ioengine=null', '--size=8m', '--numjobs=3', '--output-format=json', ...options];
      const { stdout } = await runCommand('taskset', [
        '-c',
        `${system().getAffinity()[0]}`,
        process.execPath,
        CLI,
        'fio',
        ...job,
      ]);
      return JSON.parse(stdout).qpair.warnings;
    };
    expect(await warningsOf()).toEqual([expect.stringMatching(/^3 threads, .* ramp_time$/)]);
    expect(await warningsOf('--rate_iops=100k')).toEqual([]);
  });

  test('makes no directory that `directory` names, since it may be a file system that is not mounted', async () => {
    const cwd = scratchDirectory();
    const { stderr } = await run('fio', cwd, '--name=a --directory=vol --filename=f --rw=write --size=8k', 1);
    expect([stderr, readdirSync(cwd)]).toEqual([expect.stringContaining("'vol'"), []]);
  });

  test('with fill_device writes a file system full, and a later stage checks all that was written', async (context) => {
    const { folder } = await faultyDevice(context, { kind: 'ext4' });
    const line = `--filename=${folder}/full --bs=1m --direct=1 --verify=meta --verify_pattern=0xaa555aa5 --verify_state_save=0
      --name=w --rw=write --fill_device=1 --name=r --stonewall`;
    const { jobs } = await run('fio', scratchDirectory(), line);
    expect(jobs[0].write.total_ios).toBeGreaterThan(40);
    for (const { qpair } of jobs)
      expect(qpair.verify).toMatchObject({ checked_blocks: jobs[0].write.total_ios, bad_blocks: 0 });
    const more = await run('fio', folder, '--name=more --rw=write --bs=1m --size=8m --direct=1 --ignore_error=,ENOSPC');
    expect(more.jobs[0]).toMatchObject({ first_error: 28, total_err: 8 - more.jobs[0].write.total_ios });
  });

  test.for(['psync', 'io_uring'])(
    'says that a request does not end, and Ctrl-C still reports (%s)',
    async (engine, context) => {
      const device = await faultyDevice(context, { kind: 'fuse', sizeBytes: 2 ** 20 });
      const cwd = scratchDirectory();
      const job = `--ioengine=${engine} --direct=1 --time_based --rate_iops=200 --name=stuck --filename=${device.target} --runtime=1
      --name=sound --filename=sim: --runtime=100ms --output-format=json --status-interval=200ms --output=out.json`;
      let child;
      const ended = runCli(['bench', ...job.split(/\s+/)], {
        cwd,
        onSpawn: (spawned) => {
          child = spawned;
        },
      });
      const lastJobs = () => JSON.parse(`{${readFileSync(join(cwd, 'out.json'), 'utf8').split(/^\{$/m).at(-1)}`).jobs;
      await context.expect.poll(() => lastJobs()[0].read.total_ios, { timeout: 20_000 }).toBeGreaterThan(0);
      device.pause({ ops: ['read'] });
      await new Promise((resolve) =>
        child.stderr.on('data', (text) => /job 'stuck' has waited/.test(text) && resolve()),
      );
      child.kill('SIGINT');
      await context.expect.poll(() => lastJobs().map(({ error }) => error), { timeout: 20_000 }).toEqual([110, 0]);
      expect(lastJobs().map(({ read }) => read.total_ios > 0)).toEqual([true, true]);
      // The kernel lets a process end only once a request that a FUSE server holds has been answered.
      device.resume();
      expect((await ended).status).toBe(130);
    },
  );
});
