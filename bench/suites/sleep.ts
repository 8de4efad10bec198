// The sleep policies against polling and interrupts. Name sections to run only those: `--suite=sleep blocking cost`.
import { once } from 'node:events';
import { setTimeout } from 'node:timers/promises';
import { Worker } from 'node:worker_threads';
import { open } from 'qpair';
import { median } from '#lib/base/statistics.js';
import { nowNs, system } from '#lib/base/system.js';
import { withBusyThreads } from '#lib/studies/compare/rounds.js';
import { withScratchFile } from '#lib/workload/plan/scratch.js';
import { atLeast, atMost } from '../bounds.js';
import { alternate, printTable, ratio } from '../rounds.js';
import type { PolicyCost } from '../sleep/cost.js';
import { measureReads, type Reading, type Run, SlicedTask } from '../sleep/reads.js';

const DRIVE = 'sim:latency=200us,jitter=5%';
const POLICIES = ['interrupt', 'poll', 'lhp', 'pas', 'dpas'] as const;
type Name = (typeof POLICIES)[number];
const ROUNDS = 5;
const RUN = { target: DRIVE, promises: false, warmUpNs: 120e6, forNs: 300e6 };

const micros = (ns: number) => `${(ns / 1000).toFixed(1)} µs`;
const percent = (share: number) => `${(100 * share).toFixed(0)}%`;

/** Runs each policy in alternating rounds, and gives the values of one figure for one policy. */
async function compare<T extends Reading>(names: readonly Name[], measure: (policy: Name) => Promise<T>) {
  const results = await alternate(ROUNDS, Object.fromEntries(names.map((name) => [name, () => measure(name)])));
  return (name: Name, figure: keyof T) => results[name].map((reading) => Number(reading[figure]));
}

async function latencyAndCpu(run: Omit<Run, 'policy'>) {
  const of = await compare(POLICIES, (policy) => measureReads({ ...run, policy }));
  const slowdown = (name: Name) => ratio(of(name, 'meanNs'), of('poll', 'meanNs'));
  const cpu = (name: Name) => median(of(name, 'cpu'));
  printTable(
    ['Policy', 'Mean latency', 'Against `poll`', 'p99', 'CPU'],
    POLICIES.map((name) => [
      `\`${name}\``,
      micros(median(of(name, 'meanNs'))),
      `${slowdown(name).toFixed(3)}x`,
      micros(median(of(name, 'p99Ns'))),
      percent(cpu(name)),
    ]),
  );
  return { slowdown, cpu };
}

async function blocking(): Promise<void> {
  const { slowdown, cpu } = await latencyAndCpu(RUN);
  atMost('the latency of pas over that of poll', slowdown('pas'), 1.03);
  atMost('the CPU share of pas', cpu('pas'), 0.25);
  atLeast('the CPU share that pas saves over lhp', cpu('lhp') - cpu('pas'), 0.2);
}

async function promises(): Promise<void> {
  const { slowdown, cpu } = await latencyAndCpu({ ...RUN, promises: true });
  atMost('the latency of pas over that of poll', slowdown('pas'), 1.1);
  atMost('the CPU share of pas', cpu('pas'), 0.4);
}

async function task(): Promise<void> {
  const of = await compare(POLICIES, async (policy) => {
    const alone = new SlicedTask(20_000);
    await setTimeout(50);
    const aloneRate = alone.stop();
    const beside = new SlicedTask(20_000);
    const reading = await measureReads({ ...RUN, policy, promises: true, onStart: () => beside.restart() });
    return { ...reading, work: beside.stop() / aloneRate };
  });
  printTable(
    ['Policy', 'Mean latency', "The task's work, against running alone"],
    POLICIES.map((name) => [`\`${name}\``, micros(median(of(name, 'meanNs'))), percent(median(of(name, 'work')))]),
  );
  atLeast("the share of the task's work under pas", median(of('pas', 'work')), 0.5);
}

/** How many reads after the drop are slower than the new latency, with its jitter and a tenth more. */
async function slowReads(policy: Name): Promise<number> {
  const before = 600;
  const disk = await open(`sim:latency=400us,jitter=5%,step=${before}ios:100us`, { policy });
  const buffer = disk.allocate(4096);
  let slow = -before;
  for (; slow < 5000; slow++) {
    const startNs = nowNs();
    disk.readSync(buffer, 0);
    if (nowNs() - startNs <= 115_000) break;
  }
  await disk.close();
  return slow;
}

async function recovery(): Promise<void> {
  const slow = await alternate(7, { lhp: () => slowReads('lhp'), pas: () => slowReads('pas') });
  printTable(
    ['Policy', 'Slow reads after a drop from 400 µs to 100 µs', 'Range'],
    Object.entries(slow).map(([name, all]) => [
      `\`${name}\``,
      `${median(all)}`,
      `${Math.min(...all)} to ${Math.max(...all)}`,
    ]),
  );
  atMost('the count of slow reads under pas', median(slow.pas), 20);
}

function contention(): Promise<void> {
  return withBusyThreads(3, system().getAffinity()[0], async () => {
    // Nothing is left out as warm-up, and `dpas` gets the time for a whole cycle of its modes.
    const forNs = (policy: Name) => (policy === 'dpas' || policy === 'interrupt' ? 3e9 : 0.4e9);
    const of = await compare(POLICIES, (policy) => measureReads({ ...RUN, policy, warmUpNs: 0, forNs: forNs(policy) }));
    const share = (name: Name) => ratio(of(name, 'iops'), of('interrupt', 'iops'));
    printTable(
      ['Policy', 'IOPS beside three busy threads', 'Against `interrupt`'],
      POLICIES.map((name) => [`\`${name}\``, median(of(name, 'iops')).toFixed(0), `${share(name).toFixed(2)}x`]),
    );
    atLeast('the IOPS of dpas over those of interrupt', share('dpas'), 0.95);
  });
}

async function cost(): Promise<void> {
  // `poll` does next to nothing, and so shows the share of the loop that drives them.
  const cases = ['poll', 'lhp', 'pas', 'dpas'].flatMap((name) => [1, 32].map((depth) => ({ name, depth })));
  const measure = async (workerData: object): Promise<PolicyCost> =>
    (await once(new Worker(new URL('../sleep/cost.js', import.meta.url), { workerData }), 'message'))[0];
  const costs = await alternate(ROUNDS, Object.fromEntries(cases.map((each, at) => [at, () => measure(each)])));
  const rows = cases.map((each, at) => ({
    ...each,
    ns: median(costs[at].map(({ ns }) => ns)),
    bytes: median(costs[at].map(({ bytes }) => bytes)),
  }));
  printTable(
    ['Policy', 'Depth', 'CPU per I/O', 'Bytes allocated per I/O'],
    rows.map(({ name, depth, ns, bytes }) => [`\`${name}\``, `${depth}`, `${ns.toFixed(0)} ns`, bytes.toFixed(1)]),
  );
  for (const { name, depth, ns, bytes } of rows) {
    if (depth === 1) atMost(`the ns for each I/O under ${name}`, ns, 50);
    atMost(`the bytes allocated for each I/O under ${name}`, bytes, 0.05);
  }
}

async function disk(): Promise<void> {
  await withScratchFile(256 * 2 ** 20, async (path) => {
    for (const withPromises of [false, true]) {
      console.log(withPromises ? '\nWith promises:\n' : 'Blocking:\n');
      await latencyAndCpu({ ...RUN, target: path, promises: withPromises });
    }
  });
}

const SECTIONS: Record<string, () => Promise<void>> = { blocking, promises, task, recovery, contention, cost, disk };

export async function run(args: string[]): Promise<void> {
  const unknown = args.find((name) => !Object.hasOwn(SECTIONS, name));
  if (unknown !== undefined) throw new Error(`no section ${unknown}; use ${Object.keys(SECTIONS).join(', ')}`);
  const cpus = system().getAffinity();
  system().setAffinity(cpus.slice(0, 1));
  try {
    for (const name of args.length > 0 ? args : Object.keys(SECTIONS)) {
      console.log(`\n### ${name}\n`);
      await SECTIONS[name]();
    }
  } finally {
    system().setAffinity(cpus);
  }
}
