import { type Failure, failureOf } from '../../base/errors.js';
import { sentenceOf } from '../../base/finding.js';
import { modifies } from '../jobs/job.js';
import type { JobResult } from '../results/result.js';

/** How the closing of a target went. */
export interface TargetClosing {
  readonly target: string;
  readonly failure: Failure | undefined;
  readonly warnings: readonly string[];
}

/** Closes a disk, and resolves to its failure if it has one. What was measured on the disk stands all the same. */
export function failureToClose(disk: { close(): Promise<void> }): Promise<Failure | undefined> {
  return disk.close().then(() => undefined, failureOf);
}

/** Adds the closing of a job's targets to its result. A failure fails a job that writes, and warns any other. */
export function afterClosing(result: JobResult, closings: readonly TargetClosing[]): JobResult {
  const own = closings.filter(({ target }) => result.disks.some(({ info }) => info.target === target));
  const failures = own.flatMap(({ failure }) => failure ?? []);
  const error = result.error ?? (modifies(result.job) ? failures[0] : undefined);
  const others = failures.filter((failure) => failure !== error).map(sentenceOf);
  const warnings = [...new Set([...result.warnings, ...own.flatMap((each) => each.warnings), ...others])];
  return { ...result, warnings, ...(error && { error }) };
}
