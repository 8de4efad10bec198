// Calibrated interrupts against `interrupt`, on the emulated drive and on the disk under the temporary directory.
import { parseArgs } from 'node:util';
import { errorOf } from '#lib/base/errors.js';
import { percentileNs } from '#lib/base/histogram.js';
import { median } from '#lib/base/statistics.js';
import { formatCount, formatDuration } from '#lib/base/units.js';
import { defineJobs } from '#lib/workload/jobs/define.js';
import { withScratchFile } from '#lib/workload/plan/scratch.js';
import { iopsOf, type JobResult, perIo } from '#lib/workload/results/result.js';
import { runJobs } from '#lib/workload/run/run.js';
import { atLeast, atMost } from '../bounds.js';
import { alternate, printTable, ratio } from '../rounds.js';

const EMULATED = 'sim:latency=100us,iops=50k';
const SCRATCH_BYTES = 256 * 2 ** 20;

interface Metric {
  readonly name: string;
  /** Of the first job. */
  readonly value: (result: JobResult) => number;
  readonly format: (value: number) => string;
}

const perIoText = (value: number) => value.toFixed(3);
const WAKEUPS: Metric = { name: 'wake-ups per I/O', value: (result) => perIo(result, 'wakeups'), format: perIoText };
const SWITCHES: Metric = {
  name: 'context switches per I/O',
  value: (result) => perIo(result, 'voluntarySwitches'),
  format: perIoText,
};
const CALLS: Metric = {
  name: 'system calls per I/O',
  value: (result) => perIo(result, 'systemCalls'),
  format: perIoText,
};
const CPU: Metric = { name: 'CPU per I/O', value: (result) => perIo(result, 'cpuNs'), format: formatDuration };
const IOPS: Metric = { name: 'IOPS', value: (result) => iopsOf(result), format: formatCount };
const MEDIAN: Metric = {
  name: 'urgent median',
  value: (result) => percentileNs(result.read.latency, 50),
  format: formatDuration,
};
const PER_BATCH: Metric = {
  name: 'wake-ups per batch',
  value: (result) => 4 * WAKEUPS.value(result),
  format: perIoText,
};

/** The range that a ratio should keep to, on the emulated drive. */
type RatioBounds = readonly [least: number, most: number];

const upTo = (most: number): RatioBounds => [0, most];

interface InterruptWorkload {
  readonly name: string;
  readonly jobs: readonly Record<string, string | number>[];
  /** What is compared with what; `cinterrupts` with `interrupt` unless given. */
  readonly policies?: readonly [ours: string, theirs: string];
  readonly rows: readonly (readonly [Metric, RatioBounds?])[];
}

const URGENT = { iodepth: 1, annotation: 'urgent' };
const WORKLOADS: readonly InterruptWorkload[] = [
  {
    name: 'unmarked, depth 64',
    jobs: [{ iodepth: 64, annotation: 'none' }],
    rows: [[WAKEUPS, upTo(0.25)], [SWITCHES, upTo(0.25)], [CALLS], [CPU, upTo(0.7)], [IOPS, [0.95, Infinity]]],
  },
  { name: 'urgent, depth 1', jobs: [URGENT], rows: [[MEDIAN, upTo(1.05)]] },
  {
    name: 'the same on a side core: `adaptive` against `cinterrupts`',
    jobs: [URGENT],
    policies: ['adaptive:side-core', 'cinterrupts:side-core'],
    // Δ is 15 µs, which adaptive adds to a read of about 110 µs.
    rows: [[MEDIAN, [1.09, 1.18]]],
  },
  {
    name: 'urgent at 2k, unmarked at 20k in 16s',
    jobs: [
      { ...URGENT, rate_iops: 2000, shared_queue: 1 },
      { iodepth: 64, annotation: 'none', rate_iops: 20_000, iodepth_batch_submit: 16, shared_queue: 1 },
    ],
    rows: [[WAKEUPS, upTo(0.5)], [SWITCHES, upTo(0.5)], [CPU], [MEDIAN, upTo(1.1)]],
  },
  {
    name: 'batches of 4 with a barrier',
    jobs: [{ iodepth: 4, iodepth_batch_submit: 4, iodepth_batch_complete_min: 4 }],
    rows: [[PER_BATCH, upTo(1.05)], [IOPS]],
  },
  {
    name: 'unmarked, a steady 5k, Δ = 500 µs',
    policies: ['cinterrupts:delta=500us', 'interrupt'],
    jobs: [{ iodepth: 64, annotation: 'none', rate_iops: 5000 }],
    rows: [[SWITCHES], [CPU]],
  },
];

interface InterruptSettings {
  /** Part of the name of the workloads to run. */
  readonly only: string;
  readonly api: string;
  readonly rounds: number;
  readonly runtime: string;
}

async function compare(
  target: string,
  workload: InterruptWorkload,
  { api, rounds, runtime }: InterruptSettings,
): Promise<string[][]> {
  const measure = (policy: string) => async () => {
    const common = { rw: 'randread', bs: '4k', direct: 1, time_based: 1, runtime, ramp_time: '200ms', api, policy };
    const jobs = workload.jobs.map((job, index) => ({ name: `job${index}`, ...common, ...job }));
    const results = await runJobs(defineJobs(jobs, target), {});
    for (const { error } of results) if (error !== undefined) throw errorOf(error);
    return results[0];
  };
  const [ourPolicy, theirPolicy] = workload.policies ?? ['cinterrupts', 'interrupt'];
  const runs = await alternate(rounds, { ours: measure(ourPolicy), theirs: measure(theirPolicy) });
  // In the event loop the emulated drive makes no system call of its own.
  const rows = workload.rows.filter(([metric]) => metric !== CALLS || target !== EMULATED);
  return rows.map(([{ name, value, format }, bounds], index) => {
    const [ours, theirs] = [runs.ours.map(value), runs.theirs.map(value)];
    const figures = { ours: median(ours), theirs: median(theirs), ratio: ratio(ours, theirs) };
    if (bounds !== undefined && target === EMULATED) {
      atLeast(`the ratio of ${name} for "${workload.name}"`, figures.ratio, bounds[0]);
      atMost(`the ratio of ${name} for "${workload.name}"`, figures.ratio, bounds[1]);
    }
    const label = index === 0 ? workload.name : '';
    return [label, name, format(figures.theirs), format(figures.ours), `${figures.ratio.toFixed(2)}x`];
  });
}

async function report(title: string, target: string, settings: InterruptSettings): Promise<void> {
  const rows: string[][] = [];
  for (const workload of WORKLOADS.filter(({ name }) => name.includes(settings.only))) {
    rows.push(...(await compare(target, workload, settings)));
  }
  console.log(`\n${title}, --api=${settings.api}\n`);
  printTable(['Workload', 'Figure', '`interrupt`', '`cinterrupts`', 'Ratio'], rows);
}

/** Takes `--drive=sim|disk` (both by default), `--api=loop|promise`, `--only=NAME`, `--rounds` and `--runtime`. */
export async function run(args: string[]): Promise<void> {
  const text = { type: 'string' } as const;
  const { values } = parseArgs({ args, options: { only: text, drive: text, api: text, rounds: text, runtime: text } });
  const { only = '', drive, api = 'loop', rounds = '5', runtime = '500ms' } = values;
  const settings = { only, api, rounds: Number(rounds), runtime };
  if (drive !== 'disk') await report(EMULATED, EMULATED, settings);
  if (drive !== 'sim') await withScratchFile(SCRATCH_BYTES, (path) => report('A file on disk', path, settings));
}
