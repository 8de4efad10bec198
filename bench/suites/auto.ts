// `auto` against every fixed policy, over a grid of drives, depths, APIs and cores.
import { once } from 'node:events';
import { parseArgs } from 'node:util';
import { Worker } from 'node:worker_threads';
import { insistsOnPolling } from '#lib/base/request.js';
import { median } from '#lib/base/statistics.js';
import { system } from '#lib/base/system.js';
import { formatDuration } from '#lib/base/units.js';
import { choosePolicy, POLICY_NAMES } from '#lib/policies/index.js';
import { withBusyThreads } from '#lib/studies/compare/rounds.js';
import { withScratchFile } from '#lib/workload/plan/scratch.js';
import type { GridReading, GridRun } from '../auto/contender.js';
import { atMost } from '../bounds.js';
import { alternate, printTable, ratio } from '../rounds.js';
import { selectRows } from '../rows.js';

const POLICIES = POLICY_NAMES.filter((name) => !insistsOnPolling(choosePolicy(name).polling));
const FIXED = POLICIES.filter((name) => name !== 'auto');
const SCRATCH_BYTES = 256 * 2 ** 20;
/** A policy is as good as the best if its mean latency is at most this many times the best's. */
const CLOSE = 1.05;
const MOST_CPU = 1.2;
/** Long enough for V8 to compile each policy, for `lhp` to pass its first epochs, and for `auto`'s first trials. */
const WARM_UP_NS = 1e9;

type GridFigure = 'meanNs' | 'cpuNs';

interface GridCell extends Omit<GridRun, 'forNs'> {
  readonly name: string;
  readonly drive: string;
  readonly core: 'free' | 'shared';
}

interface CellVerdict {
  readonly cell: GridCell;
  readonly best: string;
  readonly cheapest: string;
  readonly meanNs: number;
  /** By policy, its mean latency over the best's, and its CPU over that of the cheapest fixed policy that is close. */
  readonly ratios: Readonly<Record<string, { readonly latency: number; readonly cpu: number }>>;
}

function cellsOf(file: string): GridCell[] {
  const drives = { disk: file, optane: 'sim:optane', tlc: 'sim:tlc', '3 ms': 'sim:latency=3ms,jitter=5%' };
  return (['free', 'shared'] as const).flatMap((core) =>
    Object.entries(drives).flatMap(([drive, target]) =>
      (['loop', 'promises'] as const).flatMap((api) =>
        [1, 8, 64].map((depth) => ({
          name: `${core} core, ${drive}, ${api}, depth ${depth}`,
          core,
          drive,
          target,
          api,
          depth,
        })),
      ),
    ),
  );
}

function judge(cell: GridCell, readings: Record<string, GridReading[]>): CellVerdict {
  const of = (name: string, figure: GridFigure) => readings[name].map((reading) => reading[figure]);
  const least = (names: readonly string[], figure: GridFigure) =>
    names.toSorted((a, b) => median(of(a, figure)) - median(of(b, figure)))[0];
  const best = least(FIXED, 'meanNs');
  const slowdown = (name: string) => ratio(of(name, 'meanNs'), of(best, 'meanNs'));
  const cheapest = least(
    FIXED.filter((name) => slowdown(name) <= CLOSE),
    'cpuNs',
  );
  const ratios = Object.fromEntries(
    POLICIES.map((name) => [name, { latency: slowdown(name), cpu: ratio(of(name, 'cpuNs'), of(cheapest, 'cpuNs')) }]),
  );
  return { cell, best, cheapest, meanNs: median(of('auto', 'meanNs')), ratios };
}

function printReadings({ name, depth }: GridCell, readings: Record<string, GridReading[]>): void {
  const figures = Object.entries(readings).map(([policy, runs]) => {
    const [meanNs, cpuNs] = [median(runs.map((run) => run.meanNs)), median(runs.map((run) => run.cpuNs))];
    return `${policy} ${formatDuration(meanNs)} ${Math.round((100 * cpuNs * depth) / meanNs)}%`;
  });
  console.error(`${name}: ${figures.join(', ')}, by ${[...new Set(readings.auto.map(({ way }) => way))].join(' or ')}`);
}

const times = (value: number) => `${value.toFixed(2)}x`;

/** A policy's median and worst ratio over some cells, of latency and of CPU. */
function summarize(verdicts: readonly CellVerdict[], policy: string): string[] {
  return (['latency', 'cpu'] as const).map((figure) => {
    const values = verdicts.map(({ ratios }) => ratios[policy][figure]);
    return `${times(median(values))}, ${times(Math.max(...values))}`;
  });
}

function printVerdicts(verdicts: readonly CellVerdict[]): void {
  printTable(
    ['Cell', "`auto`'s mean", 'Against the fastest', 'CPU against the cheapest that is as fast'],
    verdicts.map(({ cell, meanNs, best, cheapest, ratios: { auto } }) => [
      cell.name,
      formatDuration(meanNs),
      `${times(auto.latency)} \`${best}\``,
      `${times(auto.cpu)} \`${cheapest}\``,
    ]),
  );
  const columns = ['Latency: median, worst', 'CPU: median, worst'];
  printTable(
    ['Policy', ...columns],
    POLICIES.map((policy) => [`\`${policy}\``, ...summarize(verdicts, policy)]),
  );
  const groupOf = ({ cell }: CellVerdict) => `${cell.drive}, ${cell.core} core`;
  printTable(
    ['`auto` on', ...columns],
    [...new Set(verdicts.map(groupOf))].map((group) => [
      group,
      ...summarize(
        verdicts.filter((verdict) => groupOf(verdict) === group),
        'auto',
      ),
    ]),
  );
  for (const { cell, ratios } of verdicts) {
    atMost(`the ratio of latency for "${cell.name}"`, ratios.auto.latency, CLOSE);
    atMost(`the ratio of CPU for "${cell.name}"`, ratios.auto.cpu, MOST_CPU);
  }
}

/** Takes `--row=TEXT`, `--rounds` and `--ms`, the length of a run. Every policy's figures go to standard error. */
export async function run(args: string[]): Promise<void> {
  const text = { type: 'string' } as const;
  const {
    row = '',
    rounds = '9',
    ms = '100',
  } = parseArgs({ args, options: { row: text, rounds: text, ms: text } }).values;
  const cpu = system().getAffinity().at(-1) ?? 0;
  const verdicts: CellVerdict[] = [];

  async function measure(cell: GridCell): Promise<void> {
    const script = new URL('../auto/contender.js', import.meta.url);
    const workers = POLICIES.map((policy) => new Worker(script, { workerData: { policy, cpu } }));
    const contenders = (forNs: number) =>
      Object.fromEntries(
        workers.map((worker, index) => [
          POLICIES[index],
          async (): Promise<GridReading> => {
            worker.postMessage({ ...cell, forNs });
            return (await once(worker, 'message'))[0];
          },
        ]),
      );
    await alternate(1, contenders(WARM_UP_NS));
    const readings = await alternate(Number(rounds), contenders(Number(ms) * 1e6));
    await Promise.all(workers.map((worker) => worker.terminate()));
    printReadings(cell, readings);
    verdicts.push(judge(cell, readings));
  }

  await withScratchFile(SCRATCH_BYTES, async (file) => {
    for (const cell of selectRows(cellsOf(file), row)) {
      await withBusyThreads(cell.core === 'shared' ? 1 : 0, cpu, () => measure(cell));
    }
  });
  printVerdicts(verdicts);
}
