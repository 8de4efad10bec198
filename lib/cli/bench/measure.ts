import { writeFileSync } from 'node:fs';
import { explain, show } from '../../base/errors.js';
import { sentenceOf } from '../../base/finding.js';
import type { Arguments } from '../../base/input/arguments.js';
import { bandwidthLog, bandwidthLogPath } from '../../report/fio/bandwidth-log.js';
import { printable } from '../../report/render/table.js';
import type { DriveRecord } from '../../report/saved/fio-document.js';
import type { BenchRequest } from '../../workload/jobs/command-line.js';
import type { Conventions } from '../../workload/jobs/conventions.js';
import { allTargets } from '../../workload/jobs/files.js';
import { DIRECTIONS, type Job } from '../../workload/jobs/job.js';
import type { DestroyPermit } from '../../workload/plan/plan.js';
import type { JobResult } from '../../workload/results/result.js';
import { runJobs } from '../../workload/run/run.js';
import type { ResultPlan } from '../shared/results.js';
import { finishDrives, recordDrives } from '../shared/run-record.js';
import { interruptible, noteBlockedThread } from '../shared/signals.js';
import type { OutputSettings } from './output.js';
import { withCoalescing, withControllersHeld, withNullBlk, withScratch } from './place.js';
import { RunReporter } from './reporter.js';

/** A program that takes any word on standard error for a failure hears of a late request only after this long. */
const QUIET_OVERDUE_NS = 10e9;

/** A run whose options and files have all been checked. */
export interface CheckedRun {
  readonly request: BenchRequest;
  readonly conventions: Conventions;
  readonly output: OutputSettings;
  readonly plan: ResultPlan;
  readonly allowDestroy: DestroyPermit;
}

interface BenchRun {
  /** One for each clone. */
  readonly clones: JobResult[];
  readonly drives: DriveRecord[];
}

function complain(line: string): void {
  process.stderr.write(`qpair: ${printable(line)}\n`);
}

async function measure(
  args: Arguments,
  { allowDestroy, conventions }: CheckedRun,
  jobs: readonly Job[],
  reporter: RunReporter,
  signal: AbortSignal,
): Promise<BenchRun> {
  const coalescing = args.value('drive-coalescing');
  const targets = allTargets(jobs);
  const before = (await recordDrives(targets)).map((drive) => ({ ...drive, coalescing }));
  const clones = await withCoalescing(coalescing, targets, () => {
    reporter.prepare(jobs, before);
    const run = runJobs(jobs, {
      signal,
      allowDestroy,
      requiresIo: true,
      overdueNs: conventions.keepsStandardErrorEmpty && !process.stderr.isTTY ? QUIET_OVERDUE_NS : undefined,
      onStart: (resultsSoFar) => reporter.start(resultsSoFar),
      onProgress: reporter.progress.onProgress,
      onNotice(notice) {
        reporter.progress.clear?.();
        complain(notice);
      },
      onBlockedThread: noteBlockedThread,
    });
    return run.finally(() => reporter.stop());
  });
  return { clones, drives: await finishDrives(before) };
}

function printProblems(results: readonly JobResult[], interrupted: boolean): void {
  const lines = new Set([
    ...results.flatMap(({ warnings }) => warnings.map((warning) => `warning: ${warning}`)),
    ...results.flatMap(({ job, error }) =>
      error ? `job ${show(job.name)} failed (${error.code}): ${sentenceOf(error)}` : [],
    ),
  ]);
  if (interrupted) lines.add(results.length > 0 ? 'interrupted; the figures are of what had run' : 'interrupted');
  for (const line of lines) complain(line);
}

function writeBandwidthLogs(clones: readonly JobResult[], startedAtMs: number): void {
  for (const direction of DIRECTIONS) {
    const path = bandwidthLogPath(direction);
    try {
      writeFileSync(path, bandwidthLog(clones, direction, startedAtMs));
    } catch (error) {
      throw explain(error, `cannot write ${show(path)} for --bandwidth-log`);
    }
  }
}

/** Runs the jobs, prints the result, and returns the exit status. */
export function measureAndReport(args: Arguments, run: CheckedRun): Promise<number> {
  const { request, plan, output, conventions } = run;
  const reporter = new RunReporter(run);
  return interruptible(async (signal) => {
    const withPlace = args.flag('null-blk') ? withNullBlk : withScratch;
    const { clones, drives } = await withPlace(request, (placed) =>
      withControllersHeld(placed, () => measure(args, run, placed, reporter, signal)),
    );
    const interrupted = signal.aborted;
    const report = reporter.compile(clones, drives, interrupted);
    const { results, document } = report;
    const hasSucceeded = results.length > 0 && results.every(({ error }) => error === undefined);
    const isQuiet = conventions.keepsStandardErrorEmpty && hasSucceeded && !interrupted;
    if (isQuiet) document.qpair.gate = plan.gateLines(document);
    reporter.print(report);
    reporter.printer.close();
    if (!isQuiet) printProblems(results, interrupted);
    if (output.logsBandwidth && clones.length > 0) writeBandwidthLogs(clones, reporter.startedAtMs);
    const passed = results.length > 0 && (await plan.finish(document, isQuiet));
    return passed && hasSucceeded ? 0 : 1;
  });
}
