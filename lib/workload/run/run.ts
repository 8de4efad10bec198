import { rmSync } from 'node:fs';
import { availableParallelism } from 'node:os';
import { show } from '../../base/errors.js';
import { total } from '../../base/statistics.js';
import { formatDuration } from '../../base/units.js';
import { DIRECTIONS, type Job, modifies } from '../jobs/job.js';
import { type DestroyPermit, type Plan, planRun } from '../plan/plan.js';
import { prepare } from '../plan/prepare.js';
import { planStages, type QueuePlan } from '../plan/queues.js';
import { clipRegions } from '../plan/regions.js';
import { statIfExists } from '../plan/targets.js';
import { Throttle } from '../requests/throttle.js';
import type { JobResult } from '../results/result.js';
import type { StallOptions } from '../watch/stalls.js';
import { Stage } from './stage.js';
import { RunStatus } from './status.js';

const PROGRESS_INTERVAL_MS = 500;
/** About how much CPU time a thread takes to reach full speed, and how many I/Os make V8 start on that. */
const WARM_UP_CPU_NS = 300e6;
const WARM_UP_IOS = 1000;

export interface Progress {
  /** The names of the jobs that are running; none while files are being filled. */
  readonly jobs: readonly string[];
  /** How much of that is done, from 0 to 1. */
  readonly share: number;
  /** Over the last interval. */
  readonly iops: number;
  readonly bytesPerSecond: number;
}

/** `signal` ends the run early. It still resolves, with what was measured; jobs that had not begun are left out. */
export interface RunOptions extends StallOptions {
  readonly onProgress?: ((progress: Progress) => void) | undefined;
  /**
   * Is called once the files are laid out, just before the first job starts. The function that it is given returns, at
   * any later time, the results so far of the jobs that have begun.
   */
  readonly onStart?: ((resultsSoFar: () => JobResult[]) => void) | undefined;
  /**
   * Is called if an aborted run leaves behind a thread that is blocked on a request. The process can then end only
   * through `exitNow`. A run gives up in this way only if it has `onNotice`.
   */
  readonly onBlockedThread?: (() => void) | undefined;
  /** Makes it an error for a job to run to its end without completing an I/O. */
  readonly requiresIo?: boolean | undefined;
  readonly allowDestroy?: DestroyPermit | undefined;
}

/** Calls back at intervals with the rates of some counts, until the function that it returns is called. */
function watch(
  jobs: readonly string[],
  read: () => Record<'ios' | 'bytes' | 'share', number>,
  { onProgress }: RunOptions,
) {
  let last = { ...read(), timeMs: performance.now() };
  const report = () => {
    const now = { ...read(), timeMs: performance.now() };
    const perSecond = (key: 'ios' | 'bytes') => (Math.max(0, now[key] - last[key]) * 1000) / (now.timeMs - last.timeMs);
    onProgress?.({ jobs, share: now.share, iops: perSecond('ios'), bytesPerSecond: perSecond('bytes') });
    last = now;
  };
  const timer = onProgress && setInterval(report, PROGRESS_INTERVAL_MS);
  return () => clearInterval(timer);
}

function runStage(stage: Stage, status: RunStatus, options: RunOptions): Promise<JobResult[]> {
  const readProgress = () => {
    const all = stage.tasks.map(({ index }) => status.progress(index));
    const share = Math.min(...all.map((each) => each.share));
    return { ios: total(all.map(({ ios }) => ios)), bytes: total(all.map(({ bytes }) => bytes)), share };
  };
  const stopWatching = watch([...new Set(stage.tasks.map(({ job }) => job.name))], readProgress, options);
  return stage.run(options).finally(stopWatching);
}

/** How far a job with `fill_device` has written its file is known only now. */
function fitToFilledFiles(queue: QueuePlan, { targets }: Plan): QueuePlan {
  const filled = targets.filter(({ growsToFull }) => growsToFull).map(({ target }) => target);
  if (filled.length === 0) return queue;
  const sizeOf = (target: string) => (filled.includes(target) ? statIfExists(target)?.size : undefined);
  return { ...queue, tasks: queue.tasks.map((task) => (modifies(task.job) ? task : clipRegions(task, sizeOf))) };
}

function noteChangedFiles(result: JobResult, { targets }: Plan): JobResult {
  const { job, disks } = result;
  const existing = targets.filter(
    ({ kind, target }) => kind === 'file' && disks.some(({ info }) => info.target === target),
  );
  const notes = existing.flatMap(({ target, sizeBytes, neededBytes }) => [
    ...(job.unlink ? [`unlink kept ${target}, because it was there before the run`] : []),
    ...(!modifies(job) && sizeBytes > 0 && neededBytes > sizeBytes
      ? [`${target} was extended from ${sizeBytes} to ${neededBytes} bytes, and what it held is unchanged`]
      : []),
  ]);
  return { ...result, warnings: [...result.warnings, ...notes] };
}

/** Many threads on few CPUs can spend much of a short run waiting for V8 to compile the code of each. */
function noteWarmUp(results: readonly JobResult[], threads: number): JobResult[] {
  const cpus = availableParallelism();
  const warmUpNs = (threads * WARM_UP_CPU_NS) / cpus;
  return results.map((result) => {
    const { job, runtimeNs, cost, warnings } = result;
    const isBusy = cost.ios >= WARM_UP_IOS && !Throttle.isNeeded(job);
    if (threads <= 2 * cpus || !isBusy || warmUpNs - job.rampNs < runtimeNs / 10) return result;
    const warning = `${threads} threads, far more than there are CPUs, take about ${formatDuration(warmUpNs)} to reach full speed; add that as ramp_time`;
    return { ...result, warnings: [...warnings, warning] };
  });
}

function failIfIdle(result: JobResult): JobResult {
  const { job, error, wasStopped, forgiven } = result;
  if (error || wasStopped || forgiven || DIRECTIONS.some((each) => result[each].latency.count > 0)) return result;
  const cure = 'give it more time, a higher rate or a shorter ramp_time';
  return { ...result, error: { code: 'ENODATA', cause: `job ${show(job.name)} completed no I/O`, cure } };
}

/**
 * Runs jobs, and gives one result for each clone. A fault in setting up rejects, as a rule before anything has been
 * written. A failed request ends only its own job, and is in that job's result.
 */
export async function runJobs(jobs: readonly Job[], options: RunOptions = {}): Promise<JobResult[]> {
  const { signal } = options;
  if (signal?.aborted) return [];
  const plan = await planRun(jobs, options.allowDestroy ?? false);
  const stages = planStages(plan.tasks);
  const filled = { ios: 0, bytes: 0, share: 0 };
  const stopWatching = watch([], () => filled, options);
  const made = await prepare(plan, stages.flat(), signal, (bytes, totalBytes) => {
    filled.bytes += bytes;
    filled.share = filled.bytes / totalBytes;
  }).finally(stopWatching);

  const status = RunStatus.create(plan.tasks.length);
  const stop = () => status.stopAll();
  const results: JobResult[] = [];
  let running: Stage | undefined;
  signal?.addEventListener('abort', stop);
  try {
    options.onStart?.(() => [...results, ...(running?.results() ?? [])]);
    for (const queues of stages) {
      if (signal?.aborted || queues.every(({ tasks }) => tasks.every(({ index }) => status.isStopped(index)))) break;
      running = new Stage(
        queues.map((queue) => fitToFilledFiles(queue, plan)),
        status,
      );
      results.push(...noteWarmUp(await runStage(running, status, options), queues.length));
      if (running.hasBlockedThread) options.onBlockedThread?.();
      running = undefined;
    }
  } finally {
    signal?.removeEventListener('abort', stop);
    for (const { target } of plan.tasks.flatMap(({ job, regions }) => (job.unlink ? regions : []))) {
      if (made.includes(target)) rmSync(target, { force: true });
    }
  }
  return results.map((result) => noteChangedFiles(options.requiresIo ? failIfIdle(result) : result, plan));
}
