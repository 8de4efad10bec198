// PINoF's grid on loopback: our host on one core, and `qpair serve` on another, backed by memory.
//   --depths=1,8,32 --sizes=4,8,16,32,64 (KiB) --writes=0,25,50,75,100 (%) --rounds=21 --ms=10
import { parseArgs } from 'node:util';
import { median } from '#lib/base/statistics.js';
import { atLeast, atMost } from '../bounds.js';
import { alternate, printTable, ratio } from '../rounds.js';
import { measure, type TcpCell, type TcpTrial } from '../tcp/load.js';
import { type Rig, startRig, stopRig } from '../tcp/targets.js';

const CONTENDERS = ['none', 'paper', 'i10', 'pinof'] as const;

/** i10 as its paper has it: a freight leaves only by its size, its degree or its timer. */
const PAPER_I10 = 'batching=i10&send-early=0';

const FIXED = ['batching=none', 'batching=pinof', PAPER_I10];

/**
 * With our rules for leaving early. What follows a `/` is for the host alone. Each cell takes the fastest in a trial of
 * its own, and then measures it afresh.
 */
const I10_TUNINGS = [
  'batching=i10',
  ...[2, 4, 8, 16, 32].map((degree) => `batching=i10&data-bytes=512k&data-degree=${degree}`),
  ...[2, 8].map((degree) => `batching=i10&data-bytes=512k/data-degree=${degree}`),
  'batching=i10&data-bytes=256k',
];

async function runCell(rigs: Record<string, Rig>, cell: TcpCell, rounds: number, ms: number) {
  const runner = (query: string) => async () => measure(rigs[query], rigs[query].disk, cell, ms);
  const trials = await alternate(Math.ceil(rounds / 5), Object.fromEntries(I10_TUNINGS.map((q) => [q, runner(q)])));
  const speed = (query: string) => median(trials[query].map(({ iops }) => iops));
  const tuned = I10_TUNINGS.reduce((best, query) => (speed(query) > speed(best) ? query : best));
  // The trial has warmed i10 to this cell.
  for (const query of FIXED) measure(rigs[query], rigs[query].disk, cell, 4 * ms);
  const runs = await alternate(rounds, {
    none: runner('batching=none'),
    paper: runner(PAPER_I10),
    i10: runner(tuned),
    pinof: runner('batching=pinof'),
  });
  const column = (name: keyof typeof runs, key: keyof TcpTrial) => runs[name].map((result) => result[key]);
  const versus = (name: keyof typeof runs, key: keyof TcpTrial) => ratio(column('pinof', key), column(name, key));
  return { ...cell, tuned, column, versus };
}

function report(cells: Awaited<ReturnType<typeof runCell>>[]): void {
  const times = (value: number) => `${value.toFixed(2)}x`;
  printTable(
    [
      'Depth',
      'KiB',
      'Writes',
      ...CONTENDERS,
      'IOPS ÷ none',
      'IOPS ÷ paper',
      'IOPS ÷ i10',
      'Mean ÷ i10',
      'p99 ÷ i10',
      'Tuning',
    ],
    cells.map(({ depth, kib, writes, tuned, column, versus }) => [
      String(depth),
      String(kib),
      `${writes}%`,
      ...CONTENDERS.map((name) => (median(column(name, 'iops')) / 1000).toFixed(1)),
      times(versus('none', 'iops')),
      times(versus('paper', 'iops')),
      ...(['iops', 'meanNs', 'p99Ns'] as const).map((key) => times(versus('i10', key))),
      tuned,
    ]),
  );
  const summarize = (what: string, values: number[], check: typeof atLeast, bound: number) => {
    if (values.length === 0) return;
    const mean = Math.exp(values.reduce((sum, value) => sum + Math.log(value), 0) / values.length);
    console.log(`${what}: ${times(mean)}`);
    check(what, mean, bound);
  };
  const ratios = (chosen: typeof cells, name: 'none' | 'paper' | 'i10', key: keyof TcpTrial) =>
    chosen.map(({ versus }) => versus(name, key));
  const headline = cells.filter(({ depth, kib, writes }) => depth === 32 && kib === 4 && writes === 50);
  const [lone, deep] = [cells.filter(({ depth }) => depth === 1), cells.filter(({ depth }) => depth > 1)];
  summarize('IOPS over none at 4 KiB, half writes, depth 32', ratios(headline, 'none', 'iops'), atLeast, 1.5);
  for (const { column } of headline) {
    const shares = CONTENDERS.map((name) => `${Math.round(100 * median(column(name, 'targetBusy')))}% under ${name}`);
    console.log(`The target's core there is busy ${shares.join(', ')}`);
  }
  summarize('Mean latency over none at depth 1', ratios(lone, 'none', 'meanNs'), atMost, 1.05);
  summarize("Mean latency over the paper's i10 at depth 1", ratios(lone, 'paper', 'meanNs'), atMost, 0.76);
  summarize("IOPS over the paper's i10 past depth 1", ratios(deep, 'paper', 'iops'), atLeast, 1.12);
  summarize("Mean latency over the paper's i10 past depth 1", ratios(deep, 'paper', 'meanNs'), atMost, 0.76);
  summarize('IOPS over tuned i10 past depth 1', ratios(deep, 'i10', 'iops'), atLeast, 0.97);
  for (const kib of new Set(deep.map((cell) => cell.kib))) {
    const sized = deep.filter((cell) => cell.kib === kib);
    summarize(`IOPS over tuned i10 past depth 1, at ${kib} KiB`, ratios(sized, 'i10', 'iops'), atLeast, 0.97);
  }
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
  const rigs: Record<string, Rig> = {};
  try {
    for (const query of [...FIXED, ...I10_TUNINGS]) {
      rigs[query] = await startRig(query);
      // Both compilers see both kinds of write before anything counts.
      for (const kib of [64, 4]) measure(rigs[query], rigs[query].disk, { depth: 32, kib, writes: 50 }, 200);
    }
    const cells = [];
    for (const cell of grid) cells.push(await runCell(rigs, cell, Number(values.rounds), Number(values.ms)));
    report(cells);
  } finally {
    for (const rig of Object.values(rigs)) await stopRig(rig);
  }
}
