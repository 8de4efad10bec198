// From fio's options to jobs. Nothing here opens a target.

import { constants } from 'node:os';
import { invalid, show } from '../../base/errors.js';
import { BENCH_CONVENTIONS, type Conventions } from './conventions.js';
import { readData } from './fields/data.js';
import { type FileContext, readFiles } from './fields/files.js';
import { MAX_JOBS, readGrouping } from './fields/grouping.js';
import { readLimitSettings } from './fields/limits.js';
import { readLogs } from './fields/logs.js';
import { readPattern } from './fields/pattern.js';
import { readQueue } from './fields/queue.js';
import { readReporting } from './fields/reporting.js';
import { checkSteadyGroups, readSteadyState } from './fields/steady-state.js';
import { readTiming } from './fields/timing.js';
import { readVerify } from './fields/verify.js';
import { fioPathsOf } from './fio-paths.js';
import { directionsOf, type Job } from './job.js';
import { FIXED_OPTIONS, NOTED_OPTIONS } from './options.js';
import { JobSettings, type Section, setting } from './settings.js';
import * as value from './values.js';

function checkInertOptions(given: JobSettings, warnings: string[]): void {
  for (const { name, value: text, label } of given.all()) {
    if (Object.hasOwn(FIXED_OPTIONS, name) && !FIXED_OPTIONS[name].includes(text.toLowerCase() || '1')) {
      throw invalid(
        `${label} is ${show(text || '1')}, which qpair lacks`,
        `it has only ${name}=${FIXED_OPTIONS[name][0]}`,
      );
    }
    if (NOTED_OPTIONS.includes(name)) warnings.push(`${name} tunes fio, and has no effect here`);
  }
}

function defineJob(given: JobSettings, place: Pick<FileContext, 'section' | 'target' | 'fioPaths'>): Job {
  const name = given.get('name', value.text) ?? place.section;
  const warnings: string[] = [];
  checkInertOptions(given, warnings);
  const pattern = readPattern(given);
  const verify = readVerify(given, pattern);
  const timing = readTiming(given, warnings);
  const queue = readQueue(given, pattern.distribution !== undefined, warnings);
  const reads = directionsOf(pattern).includes('read');
  const limits = readLimitSettings(given);
  const forgivesFullDisk = limits.forgivenErrors.write.includes(constants.errno.ENOSPC);
  return {
    name,
    options: given.record(),
    conventions: given.conventions,
    ...readFiles(given, { ...place, name, engine: queue.engineName, reads, forgivesFullDisk }, warnings),
    ...pattern,
    ...verify,
    ...timing,
    ...queue,
    ...limits,
    ...readGrouping(given),
    ...readReporting(given),
    data: readData(given, verify.verify !== 'off', warnings),
    steadyState: readSteadyState(given, warnings),
    logs: readLogs(given, name, warnings),
    warnings,
  };
}

/** The jobs of some sections. `target`, if given, is the target of them all. */
export function jobsOf(sections: readonly Section[], target?: string, conventions = BENCH_CONVENTIONS): Job[] {
  const globals = new JobSettings(conventions);
  const paths = conventions.resolvesPathsInOrder ? fioPathsOf(sections) : [];
  const jobs: Job[] = [];
  let clones = 0;
  for (const { name, settings } of sections) {
    if (name === undefined) {
      globals.add(settings.filter((given) => given.name !== 'name'));
      continue;
    }
    const fioPaths = paths.at(jobs.length)?.all ?? [];
    const given = globals.copy().add(settings);
    const job = defineJob(given, { section: name, target, fioPaths });
    clones += job.clones;
    if (clones > MAX_JOBS)
      throw invalid(`job ${show(name)} takes the run past ${MAX_JOBS} jobs, clones included`, 'run fewer');
    if (job.waitFor !== undefined && !jobs.some((earlier) => earlier.name === job.waitFor)) {
      throw given.refuse('wait_for', 'which is no job before this one', 'name one that is');
    }
    jobs.push(job);
  }
  checkSteadyGroups(jobs);
  return jobs;
}

/** Jobs from options as the command line has them, such as `{ rw: 'randread', iodepth: 32 }`. */
export function defineJobs(
  jobs: readonly Readonly<Record<string, string | number | undefined>>[],
  target?: string,
  conventions?: Conventions,
): Job[] {
  const sections = jobs.map((options) => ({
    name: `${options.name ?? 'job'}`,
    settings: Object.entries(options).flatMap(([name, given]) =>
      given === undefined ? [] : setting(name, `${given}`),
    ),
  }));
  return jobsOf(sections, target, conventions);
}
