// qpair beside fio and node:fs, on 4 KiB random reads. It only reads a TARGET.
// npm run bench -- [TARGET] [--rounds=9] [--seconds=2] [--cpu=0] [--row=TEXT]
import { execFile } from 'node:child_process';
import { createReadStream } from 'node:fs';
import { finished } from 'node:stream/promises';
import { fileURLToPath } from 'node:url';
import { parseArgs, promisify } from 'node:util';
import { open } from 'qpair';
import { median } from '#lib/base/statistics.js';
import { formatCount } from '#lib/base/units.js';
import { withScratchFile } from '#lib/workload/plan/scratch.js';
import { atLeast } from '../bounds.js';
import { alternate, printTable, ratio } from '../rounds.js';

const CLI = fileURLToPath(new URL('../../../dist/cli/main.js', import.meta.url));
const NODE_FS = fileURLToPath(new URL('../peers/node-fs.js', import.meta.url));
const SPAN_BYTES = 2 ** 30;
const TRIAL_SECONDS = 0.6;
/** fio's batch to submit, and its least to reap. */
const FIO_BATCHES = ['1:1', '8:1', '16:16', '32:1', '32:32', '64:64', '128:128'];
/**
 * Unaligned buffers can halve the speed of the kernel's copy. qpair does not time submission apart, so fio need not.
 */
const FIO_TUNING = ['--iomem_align=4096', '--clocksource=cpu', '--disable_slat=1'];
const FS_THREADS = ['4', '16', '128'];
const FS_TARGET = 5;

interface PeerRow {
  name: string;
  source: 'direct' | 'cache' | 'null';
  depth: number;
  /** The least IOPS that each interface should have, as multiples of fio's. */
  loop: number;
  promise: number;
}

const ROWS: PeerRow[] = [
  { name: 'Direct, depth 1', source: 'direct', depth: 1, loop: 0.95, promise: 0.75 },
  { name: 'Direct, depth 128', source: 'direct', depth: 128, loop: 1, promise: 0.9 },
  { name: 'Page cache, depth 128', source: 'cache', depth: 128, loop: 1.1, promise: 0.9 },
  { name: '`null:`, depth 128', source: 'null', depth: 128, loop: 2, promise: 0.5 },
];

interface PeerSetup {
  target: string;
  sizeBytes: number;
  rounds: number;
  seconds: number;
  cpu: string;
}

async function outputOf(command: string, args: string[], env = {}): Promise<string> {
  return (await promisify(execFile)(command, args, { env: { ...process.env, ...env }, maxBuffer: 2 ** 26 })).stdout;
}

/** Both programs are given this same job, and both record the latency of every read. It warms up for as long again. */
async function runJob(
  command: string[],
  row: PeerRow,
  setup: PeerSetup,
  seconds: number,
  own: string[],
): Promise<number> {
  const [program, ...first] = command;
  const time = `${Math.round(seconds * 1000)}ms`;
  const job = [
    ...['--readonly', '--output-format=json', '--name=peers', '--rw=randread', '--bs=4k', '--norandommap'],
    ...[`--iodepth=${row.depth}`, `--size=${setup.sizeBytes}`, `--cpus_allowed=${setup.cpu}`, '--invalidate=0'],
    ...['--time_based', `--runtime=${time}`, `--ramp_time=${time}`],
    ...(row.source === 'null'
      ? ['--ioengine=null']
      : ['--ioengine=io_uring', `--filename=${setup.target.replaceAll(':', '\\:')}`]),
    `--direct=${Number(row.source === 'direct')}`,
  ];
  const output = await outputOf(program, [...first, ...job, ...own]);
  return JSON.parse(output.slice(output.indexOf('{'))).jobs[0].read.iops;
}

function fio(row: PeerRow, setup: PeerSetup, batching: string, seconds: number): Promise<number> {
  const [submit, least] = batching.split(':');
  return runJob(['fio'], row, setup, seconds, [
    ...FIO_TUNING,
    ...(row.source === 'null' ? [] : ['--fixedbufs', '--registerfiles']),
    ...[`--iodepth_batch_submit=${submit}`, `--iodepth_batch_complete_min=${least}`],
    `--iodepth_batch_complete_max=${row.depth}`,
  ]);
}

async function nodeFs(row: PeerRow, setup: PeerSetup, threads: string, seconds: number): Promise<number> {
  const args = [setup.target, setup.sizeBytes, row.depth, seconds, Number(row.source === 'direct')].map(String);
  return Number(await outputOf(process.execPath, [NODE_FS, ...args], { UV_THREADPOOL_SIZE: threads }));
}

/** The setting with the most IOPS: each gets a short trial, and the best three get another. */
async function tune(settings: string[], trial: (setting: string) => Promise<number>): Promise<string> {
  const scores = settings.map((setting) => ({ setting, iops: 0 }));
  for (const count of [settings.length, 3]) {
    for (const score of scores.slice(0, count)) score.iops += await trial(score.setting);
    scores.sort((a, b) => b.iops - a.iops);
  }
  return scores[0].setting;
}

function cell(what: string, ours: number[], theirs: number[], least: number): string {
  const times = ratio(ours, theirs);
  atLeast(`${what} over fio`, times, least);
  return `${times.toFixed(2)}x`;
}

async function measure(row: PeerRow, setup: PeerSetup): Promise<string[]> {
  console.error(`${row.name}...`);
  if (row.source === 'cache') await finished(createReadStream(setup.target, { end: setup.sizeBytes - 1 }).resume());
  const deep = row.depth > 1;
  const hasFs = row.source !== 'null';
  const batching = deep ? await tune(FIO_BATCHES, (batch) => fio(row, setup, batch, TRIAL_SECONDS)) : FIO_BATCHES[0];
  const threads = deep && hasFs ? await tune(FS_THREADS, (n) => nodeFs(row, setup, n, TRIAL_SECONDS)) : FS_THREADS[0];
  const qpair = (api: string) => () =>
    runJob([process.execPath, CLI, 'bench'], row, setup, setup.seconds, [`--api=${api}`]);
  const iops = await alternate(setup.rounds, {
    loop: qpair('loop'),
    fio: () => fio(row, setup, batching, setup.seconds),
    promise: qpair('promise'),
    untuned: async () => (hasFs && deep ? nodeFs(row, setup, FS_THREADS[0], setup.seconds) : NaN),
    fs: async () => (hasFs ? nodeFs(row, setup, threads, setup.seconds) : NaN),
  });
  const count = (values: number[]) => formatCount(median(values));
  const overFs = ratio(iops.promise, iops.fs);
  const untuned = deep ? `; ${ratio(iops.promise, iops.untuned).toFixed(1)}x with its default 4 threads` : '';
  if (row.source === 'direct' && deep) atLeast(`${row.name}: promises over node:fs`, overFs, FS_TARGET);
  return [
    row.name,
    `${count(iops.fio)} (batch ${batching})`,
    `${count(iops.loop)}, ${cell(`${row.name}: the batch`, iops.loop, iops.fio, row.loop)}`,
    `${count(iops.promise)}, ${cell(`${row.name}: promises`, iops.promise, iops.fio, row.promise)}`,
    hasFs ? `${count(iops.fs)} (${threads} threads)` : '',
    hasFs ? `${overFs.toFixed(1)}x${untuned}` : '',
  ];
}

export async function run(args: string[]): Promise<void> {
  const text = (value: string) => ({ type: 'string', default: value }) as const;
  const options = { rounds: text('9'), seconds: text('2'), cpu: text('0'), row: text('') };
  const { values, positionals } = parseArgs({ args, options, allowPositionals: true });
  const version = await outputOf('fio', ['--version']).catch(() => {
    throw new Error('the comparison needs fio; install it ("apt install fio")');
  });
  const compare = async (target: string) => {
    const disk = await open(target);
    await disk.close();
    const sizeBytes = Math.min(disk.info.size, SPAN_BYTES);
    const setup = {
      target,
      sizeBytes,
      rounds: Number(values.rounds),
      seconds: Number(values.seconds),
      cpu: values.cpu,
    };
    const rows = [];
    for (const row of ROWS.filter(({ name }) => name.includes(values.row))) rows.push(await measure(row, setup));
    printTable(
      ['IOPS on one thread', version.trim(), '`Batch`', 'Promises', '`node:fs`', 'Promises over `node:fs`'],
      rows,
    );
  };
  if (positionals.length > 0) await compare(positionals[0]);
  else await withScratchFile(SPAN_BYTES, compare);
}
