// The studies measure through the workload runner wherever they need only its figures.

import { errorOf } from '../base/errors.js';
import type { Job } from '../workload/jobs/job.js';
import type { JobResult } from '../workload/results/result.js';
import { runJobs } from '../workload/run/run.js';

/**
 * The options of a job of direct, random reads that lasts for a time. It never makes a file, and it leaves the page
 * cache alone, since a service may be using the target.
 */
export function timedReads(runtimeNs: number, rampNs = runtimeNs / 2): Record<string, string> {
  const duration = (ns: number) => (ns % 1e6 === 0 ? `${ns / 1e6}ms` : `${Math.ceil(ns / 1e3)}us`);
  return {
    rw: 'randread',
    direct: '1',
    invalidate: '0',
    runtime: duration(runtimeNs),
    ramp_time: duration(rampNs),
    time_based: '1',
    allow_file_create: '0',
  };
}

/** Runs jobs that must all succeed. It rejects with the signal's reason if that is aborted. */
export async function runToEnd(jobs: readonly Job[], signal: AbortSignal): Promise<JobResult[]> {
  const results = await runJobs(jobs, { signal });
  signal.throwIfAborted();
  checkResults(results);
  return results;
}

/** Throws the error of the first job that failed, after `context`. */
export function checkResults(results: readonly JobResult[], context?: string): void {
  const error = results.find((result) => result.error !== undefined)?.error;
  if (error !== undefined) throw errorOf(error, context);
}
