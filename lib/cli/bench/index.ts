import { PREFIXES } from '../../backends/schemes.js';
import { explain, invalid, show } from '../../base/errors.js';
import { sentenceOf } from '../../base/finding.js';
import type { Arguments } from '../../base/input/arguments.js';
import { oneOf } from '../../base/input/check.js';
import { benchText } from '../../report/bench-text.js';
import { writeOutput } from '../../report/render/output.js';
import { printable } from '../../report/render/table.js';
import type { DriveRecord } from '../../report/saved/fio-document.js';
import { fioDocument, formatDocument } from '../../report/saved/fio-json.js';
import { type BenchRequest, readRequest } from '../../workload/jobs/command-line.js';
import { allTargets } from '../../workload/jobs/files.js';
import { checkLogPrefixes, JOB_FLAGS } from '../../workload/jobs/flags.js';
import { type Job, modifies } from '../../workload/jobs/job.js';
import { logPaths } from '../../workload/results/logs.js';
import { groupResults, type JobResult } from '../../workload/results/result.js';
import { runJobs } from '../../workload/run/run.js';
import type { Subcommand } from '../shared/command.js';
import { guardFiles } from '../shared/file-guard.js';
import { clearProgress, showProgress } from '../shared/progress.js';
import { planResults, RESULT_OPTIONS } from '../shared/results.js';
import { finishDrives, recordDrives, recordRun } from '../shared/run-record.js';
import { interruptible } from '../shared/signals.js';
import { withCoalescing, withNullBlk, withScratch } from './place.js';

interface BenchRun {
  readonly results: JobResult[];
  readonly drives: DriveRecord[];
}

async function measure(args: Arguments, jobs: readonly Job[], signal: AbortSignal): Promise<BenchRun> {
  const eta = oneOf(['auto', 'always', 'never'])(args.value('eta') ?? 'auto', '--eta');
  const live = eta !== 'never' && process.stderr.isTTY;
  const allowDestroy = args.flag('allow-destroy') || args.flag('null-blk');
  const coalescing = args.value('drive-coalescing');
  const targets = allTargets(jobs);
  const before = await recordDrives(targets);
  try {
    const results = await withCoalescing(coalescing, targets, () =>
      runJobs(jobs, { signal, allowDestroy, onProgress: live ? showProgress : undefined }),
    );
    const drives = await finishDrives(before);
    return { results: groupResults(results), drives: drives.map((drive) => ({ ...drive, coalescing })) };
  } finally {
    if (live) clearProgress();
  }
}

function print(path: string | undefined, text: string): void {
  try {
    if (path !== undefined) writeOutput(path, 'text', text);
    else process.stdout.write(text);
  } catch (error) {
    process.stdout.write(text);
    throw explain(error, `cannot write --output=${show(path)}, so the result went to standard output`);
  }
}

function printProblems(results: readonly JobResult[], interrupted: boolean): void {
  const lines = new Set([
    ...results.flatMap(({ warnings }) => warnings.map((warning) => `warning: ${warning}`)),
    ...results.flatMap(({ job, error }) =>
      error ? `job ${show(job.name)} failed (${error.code}): ${sentenceOf(error)}` : [],
    ),
  ]);
  if (interrupted) lines.add(results.length > 0 ? 'interrupted; the figures are of what had run' : 'interrupted');
  for (const line of lines) process.stderr.write(`qpair: ${printable(line)}\n`);
}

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

async function run(args: Arguments): Promise<number> {
  const format = oneOf(['normal', 'json', 'json+'])(args.value('output-format') ?? 'normal', '--output-format');
  const request = readRequest(args);
  const { jobs, globalOptions } = request;
  const writer = args.flag('readonly') ? jobs.find(modifies) : undefined;
  if (writer !== undefined)
    throw invalid(`job ${show(writer.name)} writes, and --readonly forbids it`, 'leave one out');
  await guardRun(args, request);
  const plan = planResults(args);
  plan.checkJobs(jobs.map(({ name }) => name));
  if (args.flag('parse-only')) return 0;

  return interruptible(async (signal) => {
    const withPlace = args.flag('null-blk') ? withNullBlk : withScratch;
    const { results, drives } = await withPlace(request, (placed) => measure(args, placed, signal));
    const interrupted = signal.aborted;
    const document = fioDocument(results, {
      run: recordRun(drives, interrupted),
      globalOptions,
      bins: format === 'json+',
    });
    print(args.value('output'), format === 'normal' ? benchText(results, drives) : formatDocument(document));
    printProblems(results, interrupted);
    const passed = results.length > 0 && (await plan.finish(document));
    return passed && results.every(({ error }) => error === undefined) ? 0 : 1;
  });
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
    'output-format': { value: 'FORMAT', help: "normal (the default), or fio's json or json+" },
    output: { value: 'FILE', file: 'output', help: 'write the result there instead of to standard output' },
    eta: { value: 'WHEN', help: 'never hides the progress that a terminal shows' },
    ...RESULT_OPTIONS,
  },
  run,
};
