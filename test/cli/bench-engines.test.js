// A job that names one of fio's engines makes that engine's system calls. The witness is strace.
import { existsSync, writeFileSync } from 'node:fs';
import { describe, expect, test } from 'vitest';
import { CLI, runCommand } from '../support/child.js';
import { newPath } from '../support/files.js';
import { scratchDirectory } from '../support/scratch.js';
import { callsOn, READ_CALLS, submissions, tracer, WRITE_CALLS } from '../support/strace.js';
import { benchJobs } from './bench-support.js';

const BLOCKS = 16;
const BLOCKING_ENGINES = ['sync', 'psync', 'pvsync', 'pvsync2'];
const PATCH_SIGN = '/sys/module/nvme/parameters/empathetic';

/** Runs a job over a file of BLOCKS blocks. `transfers` are its reads and writes of that file, among all its `calls`. */
async function traceJob(context, line, env) {
  const path = newPath();
  writeFileSync(path, Buffer.alloc(BLOCKS * 4096, 1), { flush: true });
  const trace = tracer(context, ['io_submit', 'io_uring_enter', ...READ_CALLS, ...WRITE_CALLS]);
  const words = ['bench', '--name=job', `--filename=${path}`, '--bs=4k', ...line.split(' '), '--output-format=json'];
  const [program, ...args] = [...trace.prefix, process.execPath, CLI, ...words];
  const { status, stdout, stderr } = await runCommand(program, args, { env: { ...process.env, ...env } });
  expect(status, stderr).toBe(0);
  const calls = trace.calls();
  const transfers = callsOn(path, calls);
  return { ...JSON.parse(stdout).jobs[0].qpair, calls, transfers };
}

test('libaio calls io_submit', async (context) => {
  const { engine, warnings, calls } = await traceJob(context, '--ioengine=libaio --direct=1 --iodepth=4 --rw=randread');
  expect(engine).toBe('aio');
  expect(warnings.join()).not.toMatch(/ran on/);
  const submitted = submissions(calls.filter(({ name }) => name === 'io_submit'));
  expect(submitted.reduce((sum, count) => sum + count, 0)).toBe(BLOCKS);
});

test.for([
  ['sync', 'read', 0],
  ['psync', 'write', 0],
  ['psync', 'read', 1],
  ['pvsync', 'write', 1],
  ['pvsync2', 'read', 1],
  ['pvsync2', 'write', 0],
])("%s makes each %s on the job's own thread (direct=%i)", async ([ioengine, rw, direct], context) => {
  const { engine, warnings, calls, transfers } = await traceJob(
    context,
    `--ioengine=${ioengine} --rw=${rw} --direct=${direct}`,
  );
  expect(engine).toBe('sync');
  expect(warnings.join()).not.toMatch(/ran on/);
  const own = transfers.filter(({ name }) => (rw === 'read' ? READ_CALLS : WRITE_CALLS).includes(name));
  expect(own).toHaveLength(BLOCKS);
  const [{ threadId }] = own;
  expect(own.filter((call) => call.threadId !== threadId)).toEqual([]);
  expect(calls.filter(({ threadName }) => /^(qpair-io|libuv-worker)/.test(threadName))).toEqual([]);
  expect(calls.filter((call) => call.threadId === threadId && call.name.startsWith('io_'))).toEqual([]);
});

test.for(['libaio', 'psync', 'pvsync2'])(
  '%s still runs on a target that is no file, and says on what',
  async (name) => {
    const [job] = await benchJobs(scratchDirectory(), `sim:latency=10us --ioengine=${name} --rw=read --size=64k`);
    expect(job.read.total_ios).toBe(16);
    expect(job.qpair.warnings).toContain(`ioengine=${name} ran on qpair's sim engine`);
  },
);

describe('the flags of an urgent read', () => {
  /** It only reads, as the bits mean more here. */
  async function flagsSent(context, ioengine, env) {
    const { transfers } = await traceJob(context, `--ioengine=${ioengine} --rw=read --annotation=urgent`, env);
    expect(transfers).toHaveLength(BLOCKS);
    expect(transfers.filter(({ threadName }) => threadName.startsWith('qpair-io'))).toEqual([]);
    return [...new Set(transfers.map(({ name, args }) => (name === 'preadv2' ? Number(args.at(-1)) : 0)))];
  }

  // A job runs in a worker, which takes NODE_OPTIONS and none of Node's flags.
  const pretend = `${newPath()}.cjs`;
  writeFileSync(
    pretend,
    `
    const fs = require('node:fs');
    const exists = fs.existsSync;
    fs.existsSync = (path) => path === '${PATCH_SIGN}' || exists(path);
    require('node:module').syncBuiltinESMExports();`,
  );

  test('are none under pvsync2 on a stock kernel', async (context) => {
    if (existsSync(PATCH_SIGN)) context.skip('this kernel has the patch');
    expect(await flagsSent(context, 'pvsync2')).toEqual([0]);
  });

  test.for(BLOCKING_ENGINES)(
    "on a kernel that shows the patch are the paper's only for pvsync2: %s",
    async (name, context) => {
      expect(await flagsSent(context, name, { NODE_OPTIONS: `--require ${JSON.stringify(pretend)}` })).toEqual([
        name === 'pvsync2' ? 0x20 : 0,
      ]);
    },
  );
});
