// What a job asks of the kernel: an SQ thread, priorities, kinds of sync and advice. The witnesses are strace and /proc.
import { spawnSync } from 'node:child_process';
import { readdirSync, readFileSync } from 'node:fs';
import { getPriority } from 'node:os';
import { describe, expect, test } from 'vitest';
import { BENCH_CONVENTIONS, FIO_CONVENTIONS } from '#lib/workload/jobs/conventions.js';
import { defineJobs } from '#lib/workload/jobs/define.js';
import { runJobs } from '#lib/workload/run/run.js';
import { CLI, jsonOfScript, runCommand } from '../support/child.js';
import { confined } from '../support/confine.js';
import { newFile } from '../support/files.js';
import { callsOn, tracer } from '../support/strace.js';

const BLOCKS = 64;
const dataFile = () => newFile(Buffer.alloc(BLOCKS * 4096, 1));
const run = (...jobs) => runJobs(defineJobs(jobs));

/** Runs jobs in a child, and gives the count of requests of each. */
function runInChild(jobs, conventions, options) {
  const source = `
    import { defineJobs } from '#lib/workload/jobs/define.js';
    import { runJobs } from '#lib/workload/run/run.js';
    const results = await runJobs(defineJobs(${JSON.stringify(jobs)}, undefined, ${JSON.stringify(conventions)}));
    console.log(JSON.stringify(results.map(({ cost }) => cost.ios)));`;
  return jsonOfScript(source, options);
}

/** What /proc says of each of this process's threads. */
function threads() {
  return readdirSync('/proc/self/task').flatMap((id) => {
    try {
      const read = (file) => readFileSync(`/proc/self/task/${id}/${file}`, 'latin1');
      const [, name, rest] = /\((.*)\) (.*)/.exec(read('stat'));
      const cpus = /Cpus_allowed_list:\s*(\S+)/.exec(read('status'))[1];
      return { id, name, cpus, nice: Number(rest.split(' ')[16]), cpuNs: Number.parseInt(read('schedstat'), 10) };
    } catch {
      return []; // The thread has ended.
    }
  });
}

/** Runs timed jobs until `look` returns something, and gives that with their results. */
async function runUntil(jobs, look) {
  const stopper = new AbortController();
  let seen;
  const timer = setInterval(() => {
    seen ??= look();
    if (seen !== undefined) stopper.abort();
  }, 10);
  const timed = jobs.map((job) => ({ filename: dataFile(), time_based: 1, runtime: 20, ...job }));
  const results = await runJobs(defineJobs(timed), { signal: stopper.signal }).finally(() => clearInterval(timer));
  return { seen, results };
}

describe('sqthread_poll', () => {
  test('a job that polls enters the kernel only to wake its SQ thread', async (context) => {
    const trace = tracer(context, ['io_uring_enter', 'pwrite64']);
    const job = { policy: 'poll', iodepth: 8, rw: 'rw', loops: 4, sqthread_poll: 1 };
    const jobs = [
      { ...job, filename: dataFile(), direct: 1 },
      { ...job, filename: dataFile(), api: 'promise' },
      { ...job, filename: dataFile() },
    ];
    expect(await runInChild(jobs, BENCH_CONVENTIONS, { prefix: trace.prefix })).toEqual(jobs.map(() => 4 * BLOCKS));
    const calls = trace.calls();
    expect(jobs.flatMap(({ filename }) => callsOn(filename, calls))).toEqual([]);
    const enters = calls.filter(({ name }) => name === 'io_uring_enter');
    expect(enters.filter(({ args }) => args[1] !== '0')).toEqual([]);
    // Without the option, each of these jobs enters at least 32 times.
    expect(enters.length).toBeLessThan(24);
  });

  test('what is written through it reads back, with a sleep, a side core, or more requests than the ring holds', async () => {
    const job = { rw: 'randwrite', verify: 'crc32c', iodepth: 8, fsync: 16, direct: 1, sqthread_poll: 1 };
    const results = await run(
      { ...job, filename: dataFile(), api: 'promise' },
      { ...job, filename: dataFile(), policy: 'cinterrupts:side-core' },
      {
        ...job,
        filename: newFile(Buffer.alloc(3000 * 512)),
        bs: 512,
        iodepth: 3000,
        direct: 0,
        fsync: 0,
        policy: 'pas',
      },
    );
    expect(results.map(({ error, cost }) => [error, cost.ios])).toEqual(
      [BLOCKS, BLOCKS, 3000].map((blocks) => [undefined, 2 * blocks]),
    );
  });

  test.for(['interrupt', 'cinterrupts:side-core'])(
    'its thread is pinned, and charged to the job (%s)',
    async (policy) => {
      // At this rate a side core sleeps, and only the SQ thread spins.
      const [cpu] = /\d+/.exec(threads()[0].cpus);
      const earlier = threads().map(({ id }) => id);
      const isBusySqThread = ({ id, name, cpuNs }) =>
        name.startsWith('iou-sqp-') && !earlier.includes(id) && cpuNs > 5e7;
      const job = { sqthread_poll: 1, sqthread_poll_cpu: cpu, rate_iops: 200, policy };
      const { seen, results } = await runUntil([job], () => threads().find(isBusySqThread));
      expect(seen.cpus).toBe(cpu);
      expect(results[0].cost.helperCpuNs).toBeGreaterThan(seen.cpuNs / 2);
    },
  );

  test('it is refused where it cannot run', async () => {
    const job = { filename: dataFile(), sqthread_poll: 1 };
    await expect(run({ ...job, sqthread_poll_cpu: 100_000 })).rejects.toThrow(/sqthread_poll_cpu is 100000/);
    await expect(run({ ...job, filename: 'sim:' })).rejects.toThrow(/the sim engine has no io_uring/);
    const [program, ...args] = [
      ...confined('no-uring'),
      process.execPath,
      CLI,
      'bench',
      job.filename,
      '--sqthread_poll',
    ];
    expect((await runCommand(program, args)).stderr).toMatch(/cannot use sqthread_poll.*io_uring is blocked/);
  });

  test('as in fio, another engine refuses it, unless that engine is chosen afterwards', () => {
    expect(() => defineJobs([{ ioengine: 'libaio', sqthread_poll: 1 }])).toThrow(/libaio engine has no io_uring/);
    const [job] = defineJobs([{ sqthread_poll: 1, ioengine: 'libaio' }]);
    expect(job.warnings.join()).toMatch(/no effect with ioengine=libaio/);
  });
});

describe('priorities', () => {
  // The values are those of linux/ioprio.h.
  test.each([
    [{}, 0],
    [{ prio: 3 }, 0x4003],
    [{ prioclass: 0 }, 0x4000],
    [{ prioclass: 1, prio: 7 }, 0x2007],
    [{ prioclass: 3 }, 0x6000],
  ])('%o is the I/O priority %i', (options, priority) => {
    expect(defineJobs([options])[0].queue.kernel.ioPriority).toBe(priority);
  });

  test.each([{ prio: 8 }, { prioclass: 4 }, { nice: 20 }, { nice: -21 }, { nice: 'low' }])(
    '%o is refused',
    (options) => {
      expect(() => defineJobs([options])).toThrow(Object.keys(options)[0]);
    },
  );

  test("the pool's threads have the priorities of the job that they serve", async ({ skip }) => {
    if (spawnSync('ionice').status !== 0) skip('needs ionice');
    const own = getPriority();
    if (own > 17) skip('needs room for a higher nice value');
    const job = { ioengine: 'threads', rate_iops: 200 };
    const jobs = [
      { ...job, nice: 1, prio: 6 },
      { ...job, nice: 2, prioclass: 3 },
    ];
    const { seen } = await runUntil(jobs, () => {
      const pooled = [1, 2].map((more) =>
        threads().find(({ name, nice }) => name === 'qpair-io' && nice === own + more),
      );
      return pooled.includes(undefined) ? undefined : pooled;
    });
    const priorities = seen.map(({ id }) => spawnSync('ionice', ['-p', id], { encoding: 'utf8' }).stdout.trim());
    expect(priorities).toEqual(['best-effort: prio 6', 'idle']);
    expect(getPriority()).toBe(own);
  });

  test.for([
    ['--prioclass=1', /prioclass=1 and prio=0.*CAP_SYS_NICE/],
    ['--nice=-20', /nice=-20.*CAP_SYS_NICE/],
  ])('%s is refused without the privilege', async ([option, message], { skip }) => {
    const drop = process.getuid() === 0 ? ['setpriv', '--bounding-set=-sys_nice,-sys_admin'] : [];
    const prefix = ['prlimit', '--nice=0', ...drop];
    if (spawnSync(prefix[0], [...prefix.slice(1), 'true']).status !== 0) skip('needs prlimit and setpriv');
    const { stderr } = await runCommand(prefix[0], [
      ...prefix.slice(1),
      process.execPath,
      CLI,
      'bench',
      dataFile(),
      option,
    ]);
    expect(stderr).toMatch(message);
  });

  test('a target that bypasses the scheduler warns, and jobs on one queue must agree', async () => {
    const job = { filename: 'null:', number_ios: 1 };
    const [{ warnings }] = await run({ ...job, prio: 1 });
    expect(warnings.join()).toMatch(/prio and prioclass have no effect on null:/);
    const sharing = { ...job, 'shared-queue': 1 };
    await expect(run({ ...sharing, prio: 1 }, sharing)).rejects.toThrow(/differ in prio/);
  });
});

// The numbers are those of linux/fs.h and linux/fadvise.h.
const [DSYNC, SYNC] = ['pwritev2 0x2', 'pwritev2 0x4'];
const [RANDOM, SEQUENTIAL] = ['fadvise64 0x1', 'fadvise64 0x2'];

test.for([
  [
    'fio',
    FIO_CONVENTIONS,
    [
      [{ fsync: 1, sync: 'dsync' }, [SEQUENTIAL, DSYNC, 'fsync']],
      [{ fdatasync: 1, sync: 1, rw: 'randwrite' }, [RANDOM, SYNC, 'fdatasync']],
      [{ end_fsync: 1, sync: 'sync', ioengine: 'threads', fadvise_hint: 0 }, [SYNC, 'fsync']],
    ],
  ],
  [
    'bench',
    BENCH_CONVENTIONS,
    [
      [{ fsync: 1, sync: 1, ioengine: 'psync' }, [DSYNC, 'fdatasync']],
      [{ fadvise_hint: 'random' }, [RANDOM]],
    ],
  ],
])('qpair %s makes the syncs and gives the advice that its job names', async ([, conventions, cases], context) => {
  const trace = tracer(context, ['fsync', 'fdatasync', 'pwritev2', 'fadvise64']);
  const jobs = cases.map(([job]) => ({ filename: dataFile(), rw: 'write', number_ios: 4, invalidate: 0, ...job }));
  await runInChild(jobs, conventions, { prefix: trace.prefix });
  const label = ({ name, args }) => (args.length > 1 ? `${name} ${args.at(-1)}` : name);
  const made = jobs.map(({ filename }) => [...new Set(callsOn(filename, trace.calls()).map(label))]);
  expect(made).toEqual(cases.map(([, calls]) => calls));
});
