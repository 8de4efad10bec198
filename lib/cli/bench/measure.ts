import { show } from '../../base/errors.js';
import { sentenceOf } from '../../base/finding.js';
import type { Arguments } from '../../base/input/arguments.js';
import { oneOf } from '../../base/input/check.js';
import { benchText } from '../../report/bench-text.js';
import { printable } from '../../report/render/table.js';
import type { DriveRecord } from '../../report/saved/fio-document.js';
import { fioDocument, formatDocument } from '../../report/saved/fio-json.js';
import type { BenchRequest } from '../../workload/jobs/command-line.js';
import type { Conventions } from '../../workload/jobs/conventions.js';
import { allTargets } from '../../workload/jobs/files.js';
import type { Job } from '../../workload/jobs/job.js';
import type { DestroyPermit } from '../../workload/plan/plan.js';
import { groupResults, type JobResult } from '../../workload/results/result.js';
import { runJobs } from '../../workload/run/run.js';
import { clearProgress, showProgress } from '../shared/progress.js';
import type { ResultPlan } from '../shared/results.js';
import { finishDrives, recordDrives, recordRun } from '../shared/run-record.js';
import { interruptible, noteBlockedThread } from '../shared/signals.js';
import { type OutputSettings, print } from './output.js';
import { withCoalescing, withNullBlk, withScratch } from './place.js';

/** A run whose options and files have all been checked. */
export interface CheckedRun {
  readonly request: BenchRequest;
  readonly conventions: Conventions;
  readonly output: OutputSettings;
  readonly plan: ResultPlan;
  readonly allowDestroy: DestroyPermit;
}

interface BenchRun {
  readonly results: JobResult[];
  readonly drives: DriveRecord[];
}

async function measure(
  args: Arguments,
  { allowDestroy }: CheckedRun,
  jobs: readonly Job[],
  signal: AbortSignal,
): Promise<BenchRun> {
  const eta = oneOf(['auto', 'always', 'never'])(args.value('eta') ?? 'auto', '--eta');
  const live = eta !== 'never' && process.stderr.isTTY;
  const coalescing = args.value('drive-coalescing');
  const targets = allTargets(jobs);
  const before = await recordDrives(targets);
  try {
    const results = await withCoalescing(coalescing, targets, () =>
      runJobs(jobs, {
        signal,
        allowDestroy,
        requiresIo: true,
        onProgress: live ? showProgress : undefined,
        onNotice: (notice) => process.stderr.write(`qpair: ${printable(notice)}\n`),
        onBlockedThread: noteBlockedThread,
      }),
    );
    const drives = await finishDrives(before);
    return { results: groupResults(results), drives: drives.map((drive) => ({ ...drive, coalescing })) };
  } finally {
    if (live) clearProgress();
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

/** Runs the jobs, prints the result, and returns the exit status. */
export function measureAndReport(args: Arguments, run: CheckedRun): Promise<number> {
  const { request, plan } = run;
  const { globalOptions } = request;
  const { format } = run.output;
  return interruptible(async (signal) => {
    const withPlace = args.flag('null-blk') ? withNullBlk : withScratch;
    const { results, drives } = await withPlace(request, (placed) => measure(args, run, placed, signal));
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
