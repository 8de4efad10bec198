import { rmSync } from 'node:fs';
import { Worker } from 'node:worker_threads';
import { errorOf, explain, type QpairError } from '../../base/errors.js';
import { total } from '../../base/statistics.js';
import type { Job } from '../jobs/job.js';
import { planRun } from '../plan/plan.js';
import { caveatsOf, prepare } from '../plan/prepare.js';
import { planStages, type QueuePlan } from '../plan/queues.js';
import { dropCache } from '../plan/targets.js';
import type { Task } from '../plan/task.js';
import type { JobResult } from '../results/result.js';
import { RunStatus } from './status.js';
import type { WorkerReport, WorkerSetup } from './worker.js';

const PROGRESS_INTERVAL_MS = 500;
/** Left to itself, V8 lets a busy thread's young generation grow to 48 MB over the first minute. */
const YOUNG_GENERATION_MB = 6;

export interface Progress {
  /** The names of the jobs that are running; none while files are being filled. */
  readonly jobs: readonly string[];
  /** How much of that is done, from 0 to 1. */
  readonly share: number;
  /** Over the last interval. */
  readonly iops: number;
  readonly bytesPerSecond: number;
}

export interface RunOptions {
  /** Ends the run early. It still resolves, with what was measured; jobs that had not begun are left out. */
  readonly signal?: AbortSignal | undefined;
  readonly onProgress?: ((progress: Progress) => void) | undefined;
  /** Lets a job write to a device. */
  readonly allowDestroy?: boolean | undefined;
}

/** Calls back at intervals with the rates of some counts, until the function that it returns is called. */
function watch(jobs: readonly string[], read: () => ReturnType<RunStatus['progress']>, { onProgress }: RunOptions) {
  let last = { ...read(), timeMs: performance.now() };
  const report = () => {
    const now = { ...read(), timeMs: performance.now() };
    const perSecond = (key: 'ios' | 'bytes') => ((now[key] - last[key]) * 1000) / (now.timeMs - last.timeMs);
    onProgress?.({ jobs, share: now.share, iops: perSecond('ios'), bytesPerSecond: perSecond('bytes') });
    last = now;
  };
  const timer = onProgress && setInterval(report, PROGRESS_INTERVAL_MS);
  return () => clearInterval(timer);
}

function startWorker(setup: WorkerSetup) {
  const worker = new Worker(new URL('./worker.js', import.meta.url), {
    workerData: setup,
    execArgv: [],
    resourceLimits: { maxYoungGenerationSizeMb: YOUNG_GENERATION_MB },
  });
  let results: readonly (readonly [number, JobResult])[] | undefined;
  let error: QpairError | undefined;
  worker.on('error', (cause) => {
    error = explain(cause, `job ${setup.queue.tasks[0].job.name}`);
  });
  worker.on('message', (report: WorkerReport) => {
    if ('results' in report) results = report.results;
    if ('error' in report) error = errorOf(report.error);
  });
  const ended = new Promise<typeof results>((resolve, reject) => {
    worker.once('exit', () => (error === undefined ? resolve(results) : reject(error)));
  });
  const ready = new Promise<void>((resolve) => {
    worker.on('message', (report: WorkerReport) => 'ready' in report && resolve());
  });
  return { worker, ended, ready: Promise.race([ready, ended]) };
}

/** Each queue has a thread of its own, which leaves this one free for signals and progress. */
async function runStage(queues: readonly QueuePlan[], status: RunStatus, options: RunOptions): Promise<JobResult[]> {
  const tasks = queues.flatMap((queue) => queue.tasks).sort((a, b) => a.index - b.index);
  const caveats = new Map<Task, string[]>();
  for (const queue of queues) {
    for (const task of queue.tasks) {
      // First, because cached pages hide the unwritten extents beneath them.
      if (task.job.invalidate) for (const { target } of task.regions) dropCache(target);
      caveats.set(task, caveatsOf(task, queue.settings.direct));
    }
  }
  const epoch = Date.now();
  const workers = queues.map((queue) => startWorker({ queue, status: status.memory, epoch }));
  for (const { ended } of workers) ended.catch(() => status.stopAll());
  await Promise.allSettled(workers.map(({ ready }) => ready));
  for (const { worker } of workers) worker.postMessage('go');
  const readProgress = () => {
    const all = tasks.map(({ index }) => status.progress(index));
    const share = Math.min(...all.map((each) => each.share));
    return { ios: total(all.map(({ ios }) => ios)), bytes: total(all.map(({ bytes }) => bytes)), share };
  };
  const stopWatching = watch([...new Set(tasks.map(({ job }) => job.name))], readProgress, options);
  await Promise.allSettled(workers.map(({ ended }) => ended));
  stopWatching();
  const results = new Map((await Promise.all(workers.map(({ ended }) => ended))).flatMap((each) => each ?? []));
  return tasks.flatMap((task) => {
    const result = results.get(task.index);
    return result ? { ...result, warnings: [...new Set([...result.warnings, ...(caveats.get(task) ?? [])])] } : [];
  });
}

function noteKeptFiles(result: JobResult, existing: readonly string[]): JobResult {
  const kept = result.disks.filter(({ info }) => result.job.unlink && existing.includes(info.target));
  const notes = kept.map(({ info }) => `unlink kept ${info.target}, because it was there before the run`);
  return { ...result, warnings: [...result.warnings, ...notes] };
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
  signal?.addEventListener('abort', stop);
  try {
    for (const queues of stages) if (!signal?.aborted) results.push(...(await runStage(queues, status, options)));
  } finally {
    signal?.removeEventListener('abort', stop);
    for (const { target } of plan.tasks.flatMap(({ job, regions }) => (job.unlink ? regions : []))) {
      if (made.includes(target)) rmSync(target, { force: true });
    }
  }
  const existing = plan.targets.filter(({ kind }) => kind === 'file').map(({ target }) => target);
  return results.map((result) => noteKeptFiles(result, existing));
}
