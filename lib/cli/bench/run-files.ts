// Every file that a run reads or writes, for the guard.

import { accessSync, constants } from 'node:fs';
import { invalid, show } from '../../base/errors.js';
import type { Arguments } from '../../base/input/arguments.js';
import { identityOf, statusOf } from '../../base/os/file-identity.js';
import { bandwidthLogPath } from '../../report/fio/bandwidth-log.js';
import type { BenchRequest } from '../../workload/jobs/command-line.js';
import { allTargets } from '../../workload/jobs/files.js';
import { checkLogPrefixes } from '../../workload/jobs/flags.js';
import { clonesOf, DIRECTIONS, type Job, modifies } from '../../workload/jobs/job.js';
import { logPaths } from '../../workload/results/logs.js';
import { statePath } from '../../workload/verify/state.js';
import { guardFiles, type NamedFile } from '../shared/file-guard.js';

const STATE = 'the verify state';

const named = (role: string, paths: readonly string[]): NamedFile[] => paths.map((path) => ({ role, path }));

function indexedClones(jobs: readonly Job[]): { job: Job; index: number }[] {
  return clonesOf(jobs).map((job, index) => ({ job, index }));
}

function canWrite(path: string): boolean {
  try {
    accessSync(statusOf(path) === undefined ? '.' : path, constants.W_OK);
    return true;
  } catch {
    return false;
  }
}

/**
 * A verify state and the dump of a bad block go in the current directory. Where they cannot, a job that saves its
 * state only by default runs without, and says so.
 */
export function withoutUnsavableStates(request: BenchRequest, auxPath: string | undefined): BenchRequest {
  const isElsewhere = auxPath !== undefined && identityOf(auxPath) !== identityOf('.');
  const clones = indexedClones(request.jobs);
  const settle = (job: Job): Job => {
    const isAsked = job.savesVerifyState && Object.hasOwn(job.options, 'verify_state_save');
    if (isElsewhere && (isAsked || job.loadsVerifyState || job.dumpsBadBlocks)) {
      throw invalid(
        `--aux-path is ${show(auxPath)}, but qpair keeps the verify files of job ${show(job.name)} in the current directory`,
        'run it from there',
      );
    }
    if (!job.savesVerifyState || isAsked) return job;
    const isWritable = clones.every((clone) => clone.job !== job || canWrite(statePath(clone)));
    if (isWritable && !isElsewhere) return job;
    const cause = isElsewhere
      ? 'qpair cannot put it under --aux-path'
      : 'it cannot be written in the current directory';
    return {
      ...job,
      savesVerifyState: false,
      warnings: [...job.warnings, `the verify state is not saved, as ${cause}`],
    };
  };
  const jobs = request.jobs.map(settle);
  return { ...request, jobs, scratchJobs: jobs.filter((_, at) => request.scratchJobs.includes(request.jobs[at])) };
}

function inputsOf({ jobs, jobFiles, includedFiles }: BenchRequest): NamedFile[] {
  const paths = jobFiles.map((path) => (path === '-' ? '/proc/self/fd/0' : path));
  const patterns = jobs.flatMap((job) => [job.verifyPattern, job.data.pattern].flatMap((given) => given?.files ?? []));
  return [
    ...named('the job file', paths),
    ...named('the included file', includedFiles),
    ...named('the pattern file', patterns),
  ];
}

/** `runs` is false where the jobs are only checked, and so the directory of a log need not exist. */
export function guardRun(args: Arguments, request: BenchRequest, runs: boolean): Promise<void> {
  const { jobs, scratchJobs } = request;
  checkLogPrefixes(
    args,
    jobs.filter((job) => !scratchJobs.includes(job)),
  );
  const clones = runs ? indexedClones(jobs) : [];
  const logs = clones.flatMap(logPaths).map(([kind, path]) => ({ role: `the ${kind} log`, path }));
  const sums = runs && args.flag('bandwidth-log') ? DIRECTIONS.map(bandwidthLogPath) : [];
  const saved = clones.filter(({ job }) => job.savesVerifyState).map(statePath);
  const loaded = clones.filter(({ job }) => job.loadsVerifyState).map(statePath);
  return guardFiles(args, {
    targets: allTargets(jobs),
    written: allTargets(jobs.filter((job) => modifies(job) || (job.conventions.extendsShortFiles && !job.isReadOnly))),
    // The two have one role, so a job may save the state that it has loaded.
    inputs: [...inputsOf(request), ...named(STATE, loaded)],
    outputs: [...logs, ...named('the log of --bandwidth-log', sums), ...named(STATE, saved)],
  });
}
