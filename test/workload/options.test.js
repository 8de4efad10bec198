// The options of fio's that the other tests have no reason to use.
import { existsSync, readdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { system } from '#lib/base/system.js';
import { defineJobs } from '#lib/workload/jobs/define.js';
import { FIXED_OPTIONS, HARMLESS_OPTIONS, JOB_OPTIONS, NOTED_OPTIONS } from '#lib/workload/jobs/options.js';
import { bench, benchJobs } from '../cli/bench-support.js';
import { ROOT, runCli } from '../support/child.js';
import { scratchDirectory } from '../support/scratch.js';
import { runModel } from './model.js';

test('allow_file_create=0 makes no file, and still writes one that is there', async () => {
  const cwd = scratchDirectory();
  const job = 'data --rw=write --size=64k';
  expect((await bench(cwd, `${job} --allow_file_create=0`)).status).toBe(2);
  expect(existsSync(join(cwd, 'data'))).toBe(false);
  await benchJobs(cwd, job);
  expect((await benchJobs(cwd, `${job} --allow_file_create=0`))[0].write.io_bytes).toBe(65536);
});

test('iodepth_batch_complete_max bounds how many requests are replaced at once', async () => {
  const largestBatch = async (options) =>
    Math.max(...(await runModel({ size: '1m', iodepth: 16, ...options })).batches);
  expect([await largestBatch({}), await largestBatch({ iodepth_batch_complete_max: 3 })]).toEqual([16, 3]);
});

test('zero_buffers writes only zeros', async () => {
  const cwd = scratchDirectory();
  await benchJobs(cwd, 'data --rw=write --size=64k --zero_buffers');
  expect(readFileSync(join(cwd, 'data')).equals(Buffer.alloc(65536))).toBe(true);
});

test('refill_buffers makes every byte anew, where by default a buffer comes round again', async () => {
  const distinctTails = async (options) => {
    const tails = new Set();
    const store = (_, buffer) => tails.add(Buffer.from(buffer.subarray(2048, 2064)).toString('hex'));
    await runModel({ rw: 'write', size: '4m', ...options }, { store });
    return tails.size;
  };
  expect(await distinctTails({ refill_buffers: 1 })).toBe(1024);
  expect(await distinctTails({})).toBeLessThan(512);
});

test.for([
  ['split', ([first, second]) => [`${first}`, `${second}`]],
  ['shared', () => []],
])('cpus_allowed_policy=%s, as the kernel shows it', async ([policy, expected], { skip }) => {
  const cpus = system().getAffinity().slice(0, 2);
  if (cpus.length < 2) skip('needs two CPUs');
  const pinned = new Map();
  const look = (pid) => {
    for (const id of readdirSync(`/proc/${pid}/task`)) {
      const cpu = /^Cpus_allowed_list:\s*(\d+)$/m.exec(readFileSync(`/proc/${pid}/task/${id}/status`, 'utf8'))?.[1];
      if (cpu !== undefined) pinned.set(cpu, id);
    }
  };
  let timer;
  const onSpawn = ({ pid }) => {
    // A thread may end between the listing and the reading.
    timer = setInterval(
      () =>
        Promise.resolve(pid)
          .then(look)
          .catch(() => {}),
      20,
    );
  };
  const job = ['sim:', '--numjobs=2', '--time_based', '--runtime=500ms', `--cpus_allowed=${cpus}`];
  const { status } = await runCli(['bench', ...job, `--cpus_allowed_policy=${policy}`], { onSpawn });
  clearInterval(timer);
  expect(status).toBe(0);
  expect([...pinned.keys()].sort()).toEqual(expected(cpus).sort());
});

test('cpumask names the CPUs of its bits', () => {
  expect(defineJobs([{ cpumask: '0x0d' }, { cpumask: 2 }]).map(({ cpus }) => cpus)).toEqual([[0, 2, 3], [1]]);
});

test('log_unix_epoch stamps a log with the time of day', async () => {
  const cwd = scratchDirectory();
  const beforeMs = Date.now();
  await benchJobs(cwd, 'null: --number_ios=5 --write_lat_log=times --log_unix_epoch');
  const timeMs = Number.parseInt(readFileSync(join(cwd, 'times_lat.1.log'), 'utf8'), 10);
  expect(timeMs).toBeGreaterThanOrEqual(beforeMs);
  expect(timeMs).toBeLessThanOrEqual(Date.now());
});

const unlisted = Object.keys(JOB_OPTIONS).filter((name) => JOB_OPTIONS[name].help === '');
const jobWith = (options) => {
  const [{ options: _, ...job }] = defineJobs([options]);
  return job;
};

test.each([...HARMLESS_OPTIONS, ...NOTED_OPTIONS, ...Object.keys(FIXED_OPTIONS)])(
  '%s leaves the job as it is, or says that it cannot be had',
  (name) => {
    const job = jobWith({ [name]: FIXED_OPTIONS[name]?.[0] ?? '1' });
    const warnings = NOTED_OPTIONS.includes(name) ? [expect.stringContaining(name)] : [];
    expect(job).toEqual({ ...jobWith({}), warnings });
    if (name in FIXED_OPTIONS) expect(() => jobWith({ [name]: '7' })).toThrow(/which qpair lacks/);
  },
);

test('every option that the help lists appears in a test', () => {
  const tests = readdirSync(join(ROOT, 'test'), { recursive: true }).filter((file) => file.endsWith('.test.js'));
  const words = new Set(tests.flatMap((file) => readFileSync(join(ROOT, 'test', file), 'utf8').match(/\w+(-\w+)*/g)));
  expect(Object.keys(JOB_OPTIONS).filter((name) => !unlisted.includes(name) && !words.has(name))).toEqual([]);
});
