// The logs of `qpair fio` beside those of the installed fio.
import { spawnSync } from 'node:child_process';
import { readdirSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { beforeAll, describe, expect, test } from 'vitest';
import { CLI, runCommand } from '../support/child.js';
import { scratchDirectory } from '../support/scratch.js';

const hasFio = spawnSync('fio', ['--version']).status === 0;
const LOGS = 'write_lat_log write_bw_log write_iops_log';
const JOBS = `[global] filename=data size=32k
  [sync] ${LOGS} write_hist_log prioclass=2 prio=5 log_prio=1
  [async] ${LOGS} ioengine=libaio rw=write log_offset=1
  [reduced] ${LOGS} gtod_reduce=1
  [some] ${LOGS} disable_lat=1 disable_slat=1 disable_bw_measurement=1
  [trace] rw=write fsync=3 write_iolog=trace.io`;

async function run(cwd, [program, ...args]) {
  const { status, stdout, stderr } = await runCommand(program, args, { cwd });
  expect(status, stdout + stderr).toBe(0);
}

describe.skipIf(!hasFio)('qpair fio', () => {
  const [theirs, ours] = [scratchDirectory(), scratchDirectory()];
  const textOf = (cwd, name) => readFileSync(join(cwd, name), 'latin1');
  /** The position of a flush means nothing, and fio gives it that of the request before. */
  const requestsOf = (cwd) => textOf(cwd, 'trace.io').replace(/^\d+ |(?<=sync) \d+/gm, '');

  beforeAll(async () => {
    for (const cwd of [theirs, ours]) {
      writeFileSync(join(cwd, 'all.fio'), JOBS.split(/\s+/).join('\n'));
      writeFileSync(join(cwd, 'data'), Buffer.alloc(32768));
    }
    await Promise.all([run(theirs, ['fio', 'all.fio']), run(ours, [process.execPath, CLI, 'fio', 'all.fio'])]);
  });

  test("makes fio's log files, with the same lines but for the times", () => {
    const logsOf = (cwd) =>
      readdirSync(cwd)
        .filter((name) => name.endsWith('.log'))
        .map((name) => [name, textOf(cwd, name).replace(/^\d+, \d+, /gm, '')]);
    expect(logsOf(ours)).toEqual(logsOf(theirs));
  });

  test('splits each latency into submission and completion', () => {
    const [whole, submission, completion] = ['lat', 'slat', 'clat'].map((kind) =>
      [...textOf(ours, `async_${kind}.2.log`).matchAll(/^\d+, (\d+)/gm)].map(([, latencyNs]) => Number(latencyNs)),
    );
    expect(Math.min(...submission)).toBeGreaterThan(0);
    expect(submission.map((latencyNs, at) => latencyNs + completion[at])).toEqual(whole);
  });

  test("writes fio's I/O log, and fio replays it", async () => {
    expect(requestsOf(ours)).toBe(requestsOf(theirs));
    await run(ours, ['fio', '--name=replay', '--read_iolog=trace.io', '--buffer_pattern="R"']);
    expect(textOf(ours, 'data')).toBe('R'.repeat(32768));
  });
});
