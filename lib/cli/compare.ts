import { hasScheme } from '../backends/schemes.js';
import { invalid, show } from '../base/errors.js';
import type { Arguments } from '../base/input/arguments.js';
import { system } from '../base/system.js';
import { parseDuration, parseSize, whole } from '../base/units.js';
import { POLICY_NAMES } from '../policies/index.js';
import { splitPolicies } from '../policies/text.js';
import { runRounds, withBusyThreads } from '../studies/compare/rounds.js';
import { recommend, summarize } from '../studies/compare/summary.js';
import { type Comparison, comparisonReport } from '../studies/compare/view.js';
import { isBusy, LoadMeter } from '../studies/load.js';
import { timedReads } from '../studies/timed-jobs.js';
import { defineJobs } from '../workload/jobs/define.js';
import { modifies } from '../workload/jobs/job.js';
import { isJobFile } from '../workload/jobs/job-file.js';
import { JOB_OPTIONS } from '../workload/jobs/options.js';
import { runJobs } from '../workload/run/run.js';
import { OUTPUT_FORMAT, type Subcommand } from './shared/command.js';
import { guardFiles } from './shared/file-guard.js';
import { HTML } from './shared/results.js';
import { finishDrives, recordDrives, recordRun } from './shared/run-record.js';
import { interruptible } from './shared/signals.js';
import { mayInvalidate, publishRun, showStep, withTargets } from './shared/study.js';

type Workload = Comparison['workload'];

const MIXED_POLICIES = ['interrupt', 'coalesce', 'adaptive', 'cinterrupts', 'auto'];
const MAX_POLICIES = 20;
const BURST = '16';
/**
 * The longest ramp before a measurement. Each run needs a ramp, because it starts a new thread whose code V8 has not
 * optimized, and a policy that has not yet learnt the drive's latency.
 */
const MAX_RAMP_NS = 250e6;
/** The options that go to the jobs as they are. */
const PASSED_ON = ['rw', 'rwmixread', 'bs', 'iodepth', 'rate_iops', 'size', 'direct', 'ioengine', 'api'] as const;

function readPolicies(args: Arguments): string[] {
  const policies = [...new Set(args.values('policy').flatMap(splitPolicies))];
  if (policies.length > MAX_POLICIES)
    throw invalid(`--policy names ${policies.length} policies`, `keep to ${MAX_POLICIES}`);
  return policies;
}

function readJobs(args: Arguments, mixed: boolean, cpu: number): Workload['jobs'] {
  const runtime = args.value('runtime') ?? '400ms';
  const runtimeNs = parseDuration(runtime, '--runtime', 's');
  if (runtimeNs < 1e6) throw invalid(`--runtime is ${show(runtime)}`, 'give at least 1ms');
  const foreign = mixed ? ['rw', 'rwmixread', 'rate_iops'] : ['urgent-iops', 'background-iops'];
  const stray = foreign.find((name) => args.value(name) !== undefined);
  if (stray !== undefined) throw invalid(`--${stray} ${mixed ? 'does not go with' : 'needs'} --mixed`, 'leave it out');
  const job = {
    name: 'compare',
    bs: '4k',
    iodepth: mixed ? '64' : '1',
    ...timedReads(Math.round(runtimeNs / 1e6) * 1e6, Math.ceil(Math.min(runtimeNs / 2, MAX_RAMP_NS) / 1e6) * 1e6),
    ...Object.fromEntries(PASSED_ON.flatMap((name) => args.values(name).map((value) => [name, value]))),
    cpus_allowed: String(cpu),
  };
  if (!mixed) return [job];
  const paced = (name: string, iops: number) => ({
    ...job,
    'shared-queue': '1',
    rate_iops: String(args.parsed(name, whole(1, 1e8, 1000)) ?? iops),
  });
  return [
    { ...paced('urgent-iops', 2000), name: 'urgent', annotation: 'urgent', iodepth: '1' },
    { ...paced('background-iops', 20_000), name: 'background', annotation: 'none', iodepth_batch_submit: BURST },
  ];
}

function readWorkload(args: Arguments): Workload {
  const allowed = system().getAffinity();
  const cpu = args.parsed('cpu', whole(0, 65_535, 1000)) ?? allowed[0];
  if (!allowed.includes(cpu))
    throw invalid(`--cpu is ${cpu}, which this process may not use`, `give one of ${allowed}`);
  const mixed = args.flag('mixed');
  const rounds = args.parsed('rounds', whole(1, 1000, 1000)) ?? 5;
  const contention = args.parsed('contention', whole(0, 64, 1000)) ?? 0;
  return { mixed, jobs: readJobs(args, mixed, cpu), rounds, cpu, contention };
}

async function compare(
  args: Arguments,
  workload: Workload,
  target: string,
  signal: AbortSignal,
): Promise<Comparison | undefined> {
  const named = readPolicies(args);
  const policies = named.length > 0 ? named : workload.mixed ? MIXED_POLICIES : POLICY_NAMES;
  const allowDestroy = args.flag('allow-destroy');
  // Each turn reads other blocks, so that no policy finds those of the last one in a cache.
  let turn = 0;
  const before = await recordDrives([target]);
  const meter = new LoadMeter(workload.cpu);
  const run = (policy: string, round: number) => {
    meter.sample();
    showStep(`round ${round + 1} of ${workload.rounds}: ${policy}`);
    const jobs = workload.jobs.map((job) => ({ ...job, policy, randseed: ++turn }));
    return runJobs(defineJobs(jobs, target), { signal, allowDestroy });
  };
  const { runs, unavailable } = await withBusyThreads(workload.contention, workload.cpu, () =>
    runRounds({ policies, required: named.length > 0, rounds: workload.rounds, signal, run }),
  );
  const load = meter.finish();
  const [{ length: rounds }] = runs.values();
  if (rounds === 0) return undefined;
  const summaries = [...runs].map(([policy, results]) => summarize(policy, results));
  return {
    target,
    workload: { ...workload, rounds },
    policies: summaries,
    unavailable,
    recommended: {
      latency: recommend(summaries, 'mean_ns', isBusy(load)),
      cpu: recommend(summaries, 'cpu_ns_per_io', isBusy(load)),
    },
    load,
    qpair: recordRun(await finishDrives(before), signal.aborted),
  };
}

export const command: Subcommand = {
  usage: '[TARGET] [OPTIONS]',
  description:
    'Runs one workload under each policy in alternating, pinned rounds, and recommends one for latency and one for CPU.\n' +
    'On a busy machine, or in a tie, it says that it cannot tell.\n' +
    'For a directory, or with no target, it makes a scratch file and removes it.',
  options: {
    policy: { value: 'A,B…', help: 'the policies, with any settings (all that are available)', aliases: ['policies'] },
    rounds: { value: 'N', help: 'how many times each policy runs (5)' },
    runtime: { value: 'TIME', help: 'how long it runs each time (400ms)' },
    contention: { value: 'N', help: 'run beside this many busy threads on the same CPU' },
    cpu: { value: 'N', help: 'the CPU to run on (the first allowed)', aliases: ['cpus_allowed'] },
    mixed: { help: 'urgent reads beside unmarked ones in batches of 16, on one queue: for the coalescing policies' },
    'urgent-iops': { value: 'N', help: 'the rate of its urgent reads (2k)' },
    'background-iops': { value: 'N', help: 'the rate of its unmarked reads (20k)' },
    ...Object.fromEntries(PASSED_ON.map((name) => [name, JOB_OPTIONS[name]])),
    rw: { value: 'PATTERN', help: 'as for bench (randread)', aliases: ['readwrite'] },
    iodepth: { value: 'N', help: 'requests in flight (1); with --mixed, of the unmarked reads (64)' },
    direct: { help: 'bypass the page cache (1)' },
    invalidate: { help: "drop the target's cached pages before each run (only those of a scratch file)" },
    'allow-destroy': { help: 'let the workload write to a drive, destroying its data' },
    html: HTML,
    'output-format': OUTPUT_FORMAT,
  },

  async run(args) {
    const given = args.operands(1);
    const workload = readWorkload(args);
    // All that can be refused is refused before a scratch file is filled.
    for (const policy of ['interrupt', ...readPolicies(args)])
      defineJobs(workload.jobs.map((job) => ({ ...job, policy })));
    args.wantsJson();
    args.flag('invalidate');
    const written = defineJobs(workload.jobs).some(modifies) ? given : [];
    const jobFile = written.find((word) => !hasScheme(word) && isJobFile(word));
    if (jobFile !== undefined) {
      throw invalid(
        `${show(jobFile)} is a job file, which compare would overwrite`,
        'name a target, or use qpair bench',
      );
    }
    await guardFiles(args, { targets: given, written });
    const size = args.value('size');
    const sizeBytes = size === undefined || size.endsWith('%') ? undefined : parseSize(size, '--size');
    return interruptible(async (signal) => {
      const found = await withTargets([given[0]], { sizeBytes, signal }, ([target]) => {
        const invalidate = mayInvalidate(args, given[0], target) ? '1' : '0';
        const jobs = workload.jobs.map((job) => ({ ...job, invalidate }));
        return compare(args, { ...workload, jobs }, target, signal);
      });
      if (signal.aborted)
        process.stderr.write(`qpair: interrupted after ${found?.workload.rounds ?? 0} whole rounds\n`);
      if (found !== undefined) await publishRun(args, 'qpair compare', found, comparisonReport(found));
      return 0;
    });
  },
};
