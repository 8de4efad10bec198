// PINoF's grid on loopback: our host on one core, and `qpair serve` on another, backed by memory.
//   --depths=1,8,32 --sizes=4,8,16,32,64 (KiB) --writes=0,25,50,75,100 (%) --rounds=21 --ms=10
import { type ChildProcess, spawn } from 'node:child_process';
import { once } from 'node:events';
import { readFileSync } from 'node:fs';
import { createInterface } from 'node:readline';
import { fileURLToPath } from 'node:url';
import { parseArgs } from 'node:util';
import { type Disk, open } from 'qpair';
import { median, quantile } from '#lib/base/statistics.js';
import { nowNs, system } from '#lib/base/system.js';
import { atLeast, atMost } from '../bounds.js';
import { alternate, printTable, ratio } from '../rounds.js';

const MAIN = fileURLToPath(new URL('../../../dist/cli/main.js', import.meta.url));
const SIZE_BYTES = 64 << 20;
const MAX_SAMPLES = 1 << 21;
const CONTENDERS = ['none', 'i10', 'pinof'] as const;

/** The paper's i10, and others. Each cell takes the fastest in a trial of its own, and then measures it afresh. */
const I10_TUNINGS = [
  'batching=i10',
  'batching=i10&data-degree=4',
  'batching=i10&data-degree=8',
  'batching=i10&data-bytes=256k',
  'batching=i10&data-bytes=256k&data-degree=32',
];

interface Cell {
  depth: number;
  kib: number;
  writes: number;
}

interface TcpTrial {
  iops: number;
  meanNs: number;
  p99Ns: number;
  /** The share of the time that the target's thread ran. */
  targetBusy: number;
}

interface Rig {
  child: ChildProcess;
  disk: Disk;
}

/** A target and a host that both batch as `query` says. */
async function startRig(query: string, [hostCpu, targetCpu]: number[]): Promise<Rig> {
  const flags = query.split('&').map((setting) => `--${setting}`);
  const store = `sim:latency=0,size=${SIZE_BYTES}`;
  system().setAffinity([targetCpu]);
  const child = spawn(
    process.execPath,
    [MAIN, 'serve', store, '--write', '--port=0', '--output-format=json', ...flags],
    {
      stdio: ['ignore', 'pipe', 'inherit'],
    },
  );
  process.once('exit', () => child.kill());
  system().setAffinity([hostCpu]);
  for await (const line of createInterface(child.stdout)) {
    const disk = await open(`${JSON.parse(line).target}?${query}`, { write: true });
    await disk.write(Buffer.alloc(SIZE_BYTES, 1), 0);
    return { child, disk };
  }
  throw new Error('the target did not start');
}

const latenciesNs = new Float64Array(MAX_SAMPLES);

/** Random reads and writes, each replaced as it completes. */
function measure({ child, disk }: Rig, { depth, kib, writes }: Cell, ms: number): TcpTrial {
  const bytes = kib * 1024;
  const buffers = Array.from({ length: depth }, () => disk.allocate(bytes));
  const sentNs = new Float64Array(depth);
  const batch = disk.batch();
  const targetCpuNs = () => Number.parseInt(readFileSync(`/proc/${child.pid}/schedstat`, 'utf8'), 10);
  const startCpuNs = targetCpuNs();
  const startNs = nowNs();
  let now = startNs;
  const issue = (slot: number) => {
    const position = Math.floor((Math.random() * SIZE_BYTES) / bytes) * bytes;
    sentNs[slot] = now;
    if (Math.random() * 100 < writes) batch.write(slot, buffers[slot], position);
    else batch.read(slot, buffers[slot], position);
  };
  for (let slot = 0; slot < depth; slot++) issue(slot);
  let done = 0;
  while (batch.inFlight > 0 || done === 0) {
    const count = batch.wait(1);
    now = nowNs();
    for (let index = 0; index < count; index++) {
      const slot = batch.completed[index];
      batch.result(slot);
      latenciesNs[done++] = now - sentNs[slot];
      if (now - startNs < ms * 1e6 && done + depth < MAX_SAMPLES) issue(slot);
    }
  }
  const targetBusy = (targetCpuNs() - startCpuNs) / (now - startNs);
  batch.close();
  for (const buffer of buffers) disk.release(buffer);
  const sorted = latenciesNs.subarray(0, done).sort();
  const meanNs = sorted.reduce((sum, ns) => sum + ns, 0) / done;
  return { iops: (done * 1e9) / (now - startNs), meanNs, p99Ns: quantile(sorted, 0.99), targetBusy };
}

async function runCell(rigs: Record<string, Rig>, cell: Cell, rounds: number, ms: number) {
  const runner = (query: string) => async () => measure(rigs[query], cell, ms);
  const trials = await alternate(Math.ceil(rounds / 5), Object.fromEntries(I10_TUNINGS.map((q) => [q, runner(q)])));
  const speed = (query: string) => median(trials[query].map(({ iops }) => iops));
  const tuned = I10_TUNINGS.reduce((best, query) => (speed(query) > speed(best) ? query : best));
  // The trial has warmed i10 to this cell.
  for (const query of ['batching=none', 'batching=pinof']) measure(rigs[query], cell, 4 * ms);
  const runs = await alternate(rounds, {
    none: runner('batching=none'),
    i10: runner(tuned),
    pinof: runner('batching=pinof'),
  });
  const column = (name: keyof typeof runs, key: keyof TcpTrial) => runs[name].map((result) => result[key]);
  const versus = (name: keyof typeof runs, key: keyof TcpTrial) => ratio(column('pinof', key), column(name, key));
  return { ...cell, column, versus };
}

function report(cells: Awaited<ReturnType<typeof runCell>>[]): void {
  const times = (value: number) => `${value.toFixed(2)}x`;
  printTable(
    ['Depth', 'KiB', 'Writes', 'none', 'i10', 'pinof', 'IOPS ÷ none', 'IOPS ÷ i10', 'Mean ÷ i10', 'p99 ÷ i10'],
    cells.map(({ depth, kib, writes, column, versus }) => [
      String(depth),
      String(kib),
      `${writes}%`,
      ...CONTENDERS.map((name) => (median(column(name, 'iops')) / 1000).toFixed(1)),
      times(versus('none', 'iops')),
      ...(['iops', 'meanNs', 'p99Ns'] as const).map((key) => times(versus('i10', key))),
    ]),
  );
  const summarize = (what: string, values: number[], check: typeof atLeast, bound: number) => {
    if (values.length === 0) return;
    const mean = Math.exp(values.reduce((sum, value) => sum + Math.log(value), 0) / values.length);
    console.log(`${what}: ${times(mean)}`);
    check(what, mean, bound);
  };
  const ratios = (chosen: typeof cells, name: 'none' | 'i10', key: keyof TcpTrial) =>
    chosen.map(({ versus }) => versus(name, key));
  const headline = cells.filter(({ depth, kib, writes }) => depth === 32 && kib === 4 && writes === 50);
  const [lone, deep] = [cells.filter(({ depth }) => depth === 1), cells.filter(({ depth }) => depth > 1)];
  summarize('IOPS over none at 4 KiB, half writes, depth 32', ratios(headline, 'none', 'iops'), atLeast, 1.5);
  for (const { column } of headline) {
    const shares = CONTENDERS.map((name) => `${Math.round(100 * median(column(name, 'targetBusy')))}% under ${name}`);
    console.log(`The target's core there is busy ${shares.join(', ')}`);
  }
  summarize('Mean latency over none at depth 1', ratios(lone, 'none', 'meanNs'), atMost, 1.05);
  summarize('IOPS over tuned i10 past depth 1', ratios(deep, 'i10', 'iops'), atLeast, 1.12);
  summarize('Mean latency over tuned i10 past depth 1', ratios(deep, 'i10', 'meanNs'), atMost, 0.76);
}

export async function run(args: string[]): Promise<void> {
  const option = (fallback: string) => ({ type: 'string', default: fallback }) as const;
  const { values } = parseArgs({
    args,
    options: {
      depths: option('1,8,32'),
      sizes: option('4,8,16,32,64'),
      writes: option('0,25,50,75,100'),
      rounds: option('21'),
      ms: option('10'),
    },
  });
  const list = (text: string) => text.split(',').map(Number);
  const grid = list(values.depths).flatMap((depth) =>
    list(values.sizes).flatMap((kib) => list(values.writes).map((writes) => ({ depth, kib, writes }))),
  );
  const cpus = system().getAffinity();
  if (cpus.length < 2) throw new Error('this suite needs two cores, one for the host and one for the target');

  const rigs: Record<string, Rig> = {};
  try {
    for (const query of ['batching=none', 'batching=pinof', ...I10_TUNINGS]) {
      rigs[query] = await startRig(query, cpus);
      // Both compilers see both kinds of write before anything counts.
      for (const kib of [64, 4]) measure(rigs[query], { depth: 32, kib, writes: 50 }, 200);
    }
    const cells = [];
    for (const cell of grid) cells.push(await runCell(rigs, cell, Number(values.rounds), Number(values.ms)));
    report(cells);
  } finally {
    system().setAffinity(cpus);
    for (const { child, disk } of Object.values(rigs)) {
      await disk.close();
      if (child.kill()) await once(child, 'exit');
    }
  }
}
