// How late the event loop's timers run while promises keep a disk at full load, under every policy.
import { readFileSync } from 'node:fs';
import { monitorEventLoopDelay } from 'node:perf_hooks';
import { type Disk, type OpenOptions, open, type PolicyOption, QpairError } from 'qpair';
import { median } from '#lib/base/statistics.js';
import { formatCount } from '#lib/base/units.js';
import { POLICY_NAMES } from '#lib/policies/index.js';
import { parsePolicy } from '#lib/policies/text.js';
import { withScratchFile } from '#lib/workload/plan/scratch.js';
import { atMost } from '../bounds.js';
import { alternate, printTable } from '../rounds.js';

const BLOCK_BYTES = 4096;
const FILE_BYTES = 256 << 20;
const LIMIT_MS = 2;
const TIMER_MS = 1;
const ROUNDS = 5;

/** Keeps every slot busy with random reads, and returns their rate. */
async function load(disk: Disk, ms: number): Promise<number> {
  const blocks = Math.floor(Math.min(disk.info.size, 2 ** 40) / BLOCK_BYTES);
  const startMs = performance.now();
  let reads = 0;
  let over = false;
  setTimeout(() => {
    over = true;
  }, ms);
  const client = async () => {
    const buffer = disk.allocate(BLOCK_BYTES);
    for (; !over; reads++) await disk.read(buffer, Math.floor(Math.random() * blocks) * BLOCK_BYTES);
    disk.release(buffer);
  };
  await Promise.all(Array.from({ length: disk.info.depth }, client));
  return (reads / (performance.now() - startMs)) * 1000;
}

/** Undefined if the target cannot have the policy. */
async function measure(target: string, options: OpenOptions, policy: PolicyOption) {
  const disk = await open(target, { ...options, policy }).catch((error: unknown) => {
    if (!(error instanceof QpairError && error.code === 'ERR_QPAIR_UNSUPPORTED')) throw error;
  });
  if (disk === undefined) return undefined;
  await load(disk, 100);
  const gaps = monitorEventLoopDelay({ resolution: TIMER_MS });
  gaps.enable();
  const iops = await load(disk, 400);
  gaps.disable();
  await disk.close();
  // Node records the whole gap between two ticks, of which the timer's own period is no delay.
  return { iops, delayMs: Math.max(0, gaps.percentile(99) / 1e6 - TIMER_MS) };
}

async function table(subjects: readonly (readonly [string, string, OpenOptions])[]): Promise<void> {
  const onEach = (policy: string) => async () => {
    const results = [];
    for (const [, target, options] of subjects) results.push(await measure(target, options, parsePolicy(policy)));
    return results;
  };
  const policies = [...POLICY_NAMES, 'cinterrupts:side-core'];
  const measured = await alternate(ROUNDS, Object.fromEntries(policies.map((policy) => [policy, onEach(policy)])));
  const rows = Object.entries(measured).map(([policy, rounds]) => {
    const cells = subjects.map(([name], index) => {
      const runs = rounds.flatMap((round) => round[index] ?? []);
      if (runs.length === 0) return 'n/a';
      const delayMs = median(runs.map((each) => each.delayMs));
      atMost(`the delay in ms under ${policy} on ${name}`, delayMs, LIMIT_MS);
      return `${delayMs.toFixed(2)} ms, ${formatCount(median(runs.map((each) => each.iops)))}`;
    });
    return [policy, ...cells];
  });
  console.log("The event loop's p99 delay, and IOPS, with 128 random 4 KiB reads in flight:\n");
  printTable(['Policy', ...subjects.map(([name]) => name)], rows);
}

/** The arguments are targets to read, in place of the usual four. */
export async function run(args: string[]): Promise<void> {
  if (args.length > 0) return table(args.map((target) => [target, target, {}]));
  await withScratchFile(FILE_BYTES, (path) => {
    // This puts it in the page cache.
    readFileSync(path);
    return table([
      ['File, direct', path, {}],
      ['Page cache', path, { direct: false }],
      ['`sim:tlc`', 'sim:tlc', {}],
      ['`null:`', 'null:', {}],
    ]);
  });
}
