import { PREFIXES } from '../../backends/schemes.js';
import { invalid, show } from '../../base/errors.js';
import type { Arguments } from '../../base/input/arguments.js';
import { type BenchRequest, readRequest } from '../../workload/jobs/command-line.js';
import { BENCH_CONVENTIONS, type Conventions } from '../../workload/jobs/conventions.js';
import { allTargets } from '../../workload/jobs/files.js';
import { checkLogPrefixes, JOB_FLAGS } from '../../workload/jobs/flags.js';
import { modifies } from '../../workload/jobs/job.js';
import { logPaths } from '../../workload/results/logs.js';
import type { Subcommand } from '../shared/command.js';
import { guardFiles } from '../shared/file-guard.js';
import { planResults, RESULT_OPTIONS } from '../shared/results.js';
import { measureAndReport } from './measure.js';
import { OUTPUT_OPTIONS, readOutput } from './output.js';

function guardRun(args: Arguments, { jobs, jobFiles, scratchJobs }: BenchRequest): Promise<void> {
  const written = allTargets(jobs.filter(modifies));
  checkLogPrefixes(
    args,
    jobs.filter((job) => !scratchJobs.includes(job)),
  );
  // The directory of a log need not exist where a job file is only checked.
  const clones = args.flag('parse-only') ? [] : jobs.flatMap((job) => Array.from({ length: job.clones }, () => job));
  const logs = clones.flatMap((job, index) => logPaths({ job, index }));
  return guardFiles(args, {
    targets: allTargets(jobs),
    written,
    inputs: jobFiles.map((path) => ({ role: 'the job file', path: path === '-' ? '/proc/self/fd/0' : path })),
    outputs: logs.map(([kind, path]) => ({ role: `the ${kind} log`, path })),
  });
}

export async function runBench(args: Arguments, conventions: Conventions): Promise<number> {
  const output = readOutput(args);
  const request = readRequest(args, conventions);
  const { jobs } = request;
  const writer = args.flag('readonly') ? jobs.find(modifies) : undefined;
  if (writer !== undefined)
    throw invalid(`job ${show(writer.name)} writes, and --readonly forbids it`, 'leave one out');
  await guardRun(args, request);
  const plan = planResults(args);
  plan.checkJobs(jobs.map(({ name }) => name));
  if (args.flag('parse-only')) return 0;

  const allowDestroy = args.flag('allow-destroy') || args.flag('null-blk');
  return measureAndReport(args, { request, conventions, output, plan, allowDestroy });
}

export const command: Subcommand = {
  usage: '[TARGET] [JOB.fio…] [OPTIONS]',
  description: `Measures a file, a drive or another target (${PREFIXES}), or else a scratch file.
With no workload options it runs a short suite of reads. Workload options have fio's names, meanings and defaults.`,
  options: {
    ...JOB_FLAGS,
    'allow-destroy': { help: 'let a job write to a drive, destroying its data' },
    readonly: { help: 'refuse any job that writes, and make or fill no file but a scratch file' },
    'null-blk': { help: 'measure a disposable null_blk device' },
    'drive-coalescing': { value: 'N,TIME', help: "set the NVMe drive's own interrupt coalescing for the run, or off" },
    section: { value: 'NAME', help: 'run only this section of the job file; may repeat' },
    'parse-only': { help: 'check the options and job files, and stop' },
    ...OUTPUT_OPTIONS,
    ...RESULT_OPTIONS,
  },
  run: (args) => runBench(args, BENCH_CONVENTIONS),
};
