// Polled 4 KiB random reads at depth 32 on null_blk, beside fio's hipri. It boots the guest, and runs again in there.
// npm run bench -- --suite=guest [--rounds=5] [--seconds=2] [--api=loop]
import { execFileSync } from 'node:child_process';
import { release } from 'node:os';
import { parseArgs } from 'node:util';
import { errorOf } from '#lib/base/errors.js';
import { median } from '#lib/base/statistics.js';
import { formatCount } from '#lib/base/units.js';
import { defineJobs } from '#lib/workload/jobs/define.js';
import { iopsOf } from '#lib/workload/results/result.js';
import { runJobs } from '#lib/workload/run/run.js';
import { atLeast } from '../bounds.js';
import { IS_IN_GUEST, runInGuest } from '../guest.js';
import { alternate, printTable, ratio } from '../rounds.js';

const TARGET_RATIO = 0.8;
/** Under emulation, V8 takes seconds to compile the loop. fio has only the emulator's own caches to warm. */
const WARM_UP_MS = { qpair: 4000, fio: 300 };
/** fio's batch to submit, and its least to reap. */
const FIO_BATCHES = [1, 8, 16, 32];

function job(runtimeMs: number, warmUpMs: number) {
  const shape = { filename: '/dev/nullb0', rw: 'randread', bs: '4k', size: '1g', iodepth: 32, norandommap: 1 };
  const time = { time_based: 1, runtime: `${runtimeMs}ms`, ramp_time: `${warmUpMs}ms` };
  return { name: 'polled', ioengine: 'io_uring', direct: 1, hipri: 1, ...shape, ...time };
}

async function fio(batch: number, runtimeMs: number): Promise<number> {
  const tuning = { iodepth_batch_submit: batch, iodepth_batch_complete_min: batch, iodepth_batch_complete_max: 32 };
  const options = { ...job(runtimeMs, WARM_UP_MS.fio), ...tuning, fixedbufs: 1, registerfiles: 1 };
  const args = Object.entries(options).map(([name, value]) => `--${name}=${value}`);
  return JSON.parse(execFileSync('fio', ['--output-format=json', ...args], { encoding: 'utf8' })).jobs[0].read.iops;
}

async function qpair(api: string, runtimeMs: number): Promise<number> {
  const [result] = await runJobs(defineJobs([{ ...job(runtimeMs, WARM_UP_MS.qpair), api }]));
  if (result.error !== undefined) throw errorOf(result.error);
  return iopsOf(result);
}

export async function run(args: string[]): Promise<void> {
  const text = (value: string) => ({ type: 'string', default: value }) as const;
  const { values } = parseArgs({ args, options: { rounds: text('5'), seconds: text('2'), api: text('loop') } });
  if (!IS_IN_GUEST) return runInGuest();
  // A null_blk that keeps no data, so that no copying hides the difference between the two programs.
  execFileSync('sh', ['-c', 'rmmod null_blk && modprobe null_blk nr_devices=1 poll_queues=1']);
  const trials = [];
  for (const batch of FIO_BATCHES) trials.push(await fio(batch, 500));
  const batch = FIO_BATCHES[trials.indexOf(Math.max(...trials))];
  const runtimeMs = Math.round(Number(values.seconds) * 1000);
  const iops = await alternate(Number(values.rounds), {
    qpair: () => qpair(values.api, runtimeMs),
    fio: () => fio(batch, runtimeMs),
  });
  const times = ratio(iops.qpair, iops.fio);
  atLeast("the IOPS over fio's", times, TARGET_RATIO);
  const row = [
    `null_blk in the guest, Linux ${release().split(/[+-]/)[0]}`,
    `${formatCount(median(iops.fio))} (batch ${batch})`,
    formatCount(median(iops.qpair)),
    `${times.toFixed(2)}x`,
  ];
  printTable(['Polled IOPS at depth 32', 'fio `hipri`', `qpair, ${values.api}`, 'Ratio'], [row]);
}
