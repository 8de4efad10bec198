// The example store under YCSB-like loads, and its gets during a dump. Arguments: ycsb or dump, for only that part.
import { execFileSync } from 'node:child_process';
import { writeFileSync } from 'node:fs';
import { fileURLToPath } from 'node:url';
import { median } from '#lib/base/statistics.js';
import { formatCount, formatDuration } from '#lib/base/units.js';
import { withScratchDirectory } from '#lib/workload/plan/scratch.js';
import { atLeast, atMost } from '../bounds.js';
import type { Assignment } from '../kv-store/contender.js';
import { CLIENTS, CLIENTS_BESIDE_DUMP, type Figures, type WorkloadName } from '../kv-store/workloads.js';
import { alternate, printTable, ratio } from '../rounds.js';

const CONTENDER = fileURLToPath(new URL('../kv-store/contender.js', import.meta.url));
const POLICIES = ['interrupt', 'dpas', 'cinterrupts', 'auto'] as const;
/** The peer is given the best of these for each workload. */
const POOL_SIZES = [4, 8, 16];
const ROUNDS = 3;

type StoreResult = Record<WorkloadName, Figures[]>;

function contender(assignment: Assignment, poolSize = 4): () => Promise<StoreResult> {
  const env = { ...process.env, UV_THREADPOOL_SIZE: String(poolSize) };
  const args = [CONTENDER, JSON.stringify(assignment)];
  return async () => JSON.parse(execFileSync(process.execPath, args, { env, encoding: 'utf8' }));
}

function column(rounds: StoreResult[], workload: WorkloadName, figure: keyof Figures): number[] {
  return rounds.flatMap((round) => round[workload].map((figures) => figures[figure] ?? 0));
}

function cell(rounds: StoreResult[], workload: WorkloadName): string {
  const p99 = formatDuration(median(column(rounds, workload, 'p99Us')) * 1000);
  return `${formatCount(median(column(rounds, workload, 'perSecond')))}, ${p99}`;
}

async function ycsb(target: string): Promise<void> {
  const workloads: WorkloadName[] = ['C', 'B', 'A', 'E'];
  const job = { target, workloads, rounds: 2, ms: 200 };
  const peers = POOL_SIZES.map((size) => [`node:fs, ${size} threads`, contender(job, size)] as const);
  const ours = POLICIES.map((policy) => [policy, contender({ ...job, policy })] as const);
  const results = await alternate(ROUNDS, Object.fromEntries([...ours, ...peers]));

  console.log(`Operations a second and their p99, with ${CLIENTS} clients and direct I/O:\n`);
  const order = workloads.toSorted();
  const rows = Object.entries(results).map(([name, rounds]) => [name, ...order.map((each) => cell(rounds, each))]);
  printTable(['Store on', ...order], rows);
  const gets = (name: string) => column(results[name], 'C', 'perSecond');
  const gains = POLICIES.map((policy) => {
    const gain = Math.min(...peers.map(([peer]) => ratio(gets(policy), gets(peer))));
    atLeast(`the gets under ${policy} over those of node:fs`, gain, 3);
    return [policy, `${gain.toFixed(2)}x`];
  });
  printTable(['Policy', 'Gets a second, against the best node:fs'], gains);
}

async function dump(target: string): Promise<void> {
  const workloads: WorkloadName[] = ['noDump', 'urgentDump', 'unmarkedDump', 'backgroundDump'];
  // A p99 needs many gets, so these runs are longer.
  const job = { target, workloads, rounds: 2, ms: 1000 };
  const ours = POLICIES.map((policy) => [policy, contender({ ...job, policy })] as const);
  const results = await alternate(ROUNDS, Object.fromEntries([...ours, ['node:fs', contender(job)] as const]));

  console.log(`Gets a second and their p99, with ${CLIENTS_BESIDE_DUMP} clients, beside a dump:\n`);
  const rows = Object.entries(results).map(([name, rounds]) => [name, ...workloads.map((each) => cell(rounds, each))]);
  printTable(['Store on', 'No dump', 'Urgent dump', 'Unmarked dump', 'Unmarked, giving way'], rows);
  const comparisons = [
    ['Unmarked, against urgent', 'unmarkedDump', 'cinterrupts', 'urgentDump'],
    ['Unmarked, against the same under `interrupt`', 'unmarkedDump', 'interrupt', 'unmarkedDump'],
    ['Unmarked and giving way, against urgent', 'backgroundDump', 'cinterrupts', 'urgentDump'],
  ] as const;
  const changes = comparisons.map(([label, workload, theirPolicy, theirWorkload]) => {
    const [p99, speed] = (['p99Us', 'dumpedPerSecond'] as const).map((figure) =>
      ratio(column(results.cinterrupts, workload, figure), column(results[theirPolicy], theirWorkload, figure)),
    );
    atMost(`the ratio of the gets' p99 for "${label}"`, p99, 0.67);
    return [label, `${p99.toFixed(2)}x`, `${speed.toFixed(2)}x`];
  });
  printTable(['The dump, under `cinterrupts`', "The gets' p99", "The dump's speed"], changes);
}

export async function run(args: string[]): Promise<void> {
  const parts = Object.entries({ ycsb, dump }).filter(([name]) => args.length === 0 || args.includes(name));
  if (parts.length < args.length) throw new Error(`the arguments are "${args.join(' ')}"; give ycsb, dump or none`);
  await withScratchDirectory(undefined, async (directory) => {
    const target = `${directory}/store`;
    writeFileSync(target, '');
    await contender({ target, policy: 'interrupt', workloads: [], rounds: 0, ms: 0 })();
    for (const [, part] of parts) await part(target);
  });
}
