// From a command line to the jobs that it asks for.

import { hasScheme } from '../../backends/schemes.js';
import { invalid, show } from '../../base/errors.js';
import type { Arguments } from '../../base/input/arguments.js';
import { statIfExists } from '../plan/targets.js';
import { BENCH_CONVENTIONS, type Conventions } from './conventions.js';
import { jobsOf } from './define.js';
import { reconcileWithFio } from './fio-paths.js';
import { checkNewTarget } from './flags.js';
import type { Job } from './job.js';
import { isJobFile, readJobFile } from './job-file.js';
import { JOB_OPTIONS } from './options.js';
import { JobSettings, type Section, type Setting, setting } from './settings.js';

/**
 * The options that choose where and how to measure, but not the workload. If the command line has no other job options,
 * the standard suite runs.
 */
const SUITE_OPTIONS = `filename directory size offset runtime ramp_time time_based direct buffered invalidate ioengine
  hipri policy api annotation cpus_allowed percentile_list randseed`.split(/\s+/);

const SUITE_DEFAULTS = { direct: '1', runtime: '3', ramp_time: '200ms', time_based: '1', stonewall: '1' };
const SUITE = {
  'randread-4k-qd1': { rw: 'randread', bs: '4k', iodepth: '1' },
  'randread-4k-qd32': { rw: 'randread', bs: '4k', iodepth: '32' },
  'randread-4k-qd128': { rw: 'randread', bs: '4k', iodepth: '128' },
  'read-1m-qd8': { rw: 'read', bs: '1m', iodepth: '8' },
};

export interface BenchRequest {
  readonly jobs: readonly Job[];
  readonly jobFiles: readonly string[];
  readonly globalOptions: Record<string, string>;
  /** The jobs that name no file, and so use a scratch file. */
  readonly scratchJobs: readonly Job[];
  /** Where to make it, if the user said. */
  readonly scratchParent: string | undefined;
}

type Define = (sections: readonly Section[]) => Job[];

function settingsOf(options: Readonly<Record<string, string>>): Setting[] {
  return Object.entries(options).map(([name, value]) => setting(name, value));
}

/** A global section, then one for each `--name`. */
function commandLineSections(args: Arguments): Section[] {
  const sections: Section[] = [{ name: undefined, settings: [], isCommandLine: true }];
  for (const { name, value } of args.options.filter((option) => Object.hasOwn(JOB_OPTIONS, option.name))) {
    const given = setting(name, value);
    if (name === 'name') {
      sections.push({ name: given.value === 'global' ? undefined : given.value, settings: [], isCommandLine: true });
    }
    // Sharing a queue takes several jobs, so --shared-queue is global wherever it stands on the command line.
    sections[name === 'shared-queue' ? 0 : sections.length - 1].settings.push(given);
  }
  return sections;
}

/** As in fio, each job file starts afresh from the command line's global options, and runs after the one before. */
function fileJobs(args: Arguments, paths: readonly string[], globals: Section, define: Define): Job[] {
  const wanted = args.values('section');
  const files = paths.map((path) => readJobFile(path, wanted.length > 0 ? { sections: wanted } : {}));
  const missing = wanted.find((name) => !files.flat().some((section) => section.name === name));
  if (missing !== undefined) throw invalid(`--section is ${show(missing)}, but no job file has it`, 'check its name');
  return files.flatMap((sections, index) => {
    const jobs = define([globals, ...sections]);
    if (jobs.length === 0 && wanted.length === 0) {
      throw invalid(`the job file ${show(paths[index])} has no job`, 'add a section such as [read]');
    }
    return jobs.map((job, at) => {
      const overruled = globals.settings.filter(({ name, value }) => job.options[name] !== value);
      const notes = overruled.map(({ name, label }) => `${label} has no effect, as the job file sets ${name}`);
      return { ...job, stonewall: job.stonewall || at === 0, warnings: [...job.warnings, ...notes] };
    });
  });
}

function splitOperands(args: Arguments): { jobFiles: string[]; target: string | undefined } {
  const jobFiles = args.positionals.filter((word) => !hasScheme(word) && isJobFile(word));
  const [target, extra] = args.positionals.filter((word) => !jobFiles.includes(word));
  // A lone 0 or 1 is a value that has lost its flag.
  const stray = extra ?? (/^[01]?$/.test(target) ? target : undefined);
  if (stray !== undefined) {
    throw invalid(
      `unexpected argument ${show(stray)}`,
      'write options as --name=value, and several files as --filename=A:B',
    );
  }
  if (target !== undefined) checkNewTarget(args, target);
  return { jobFiles, target };
}

export function readRequest(args: Arguments, conventions: Conventions = BENCH_CONVENTIONS): BenchRequest {
  const { takesTargets } = conventions;
  const { jobFiles, target: operand } = takesTargets
    ? splitOperands(args)
    : { jobFiles: args.positionals, target: undefined };
  const directory =
    operand !== undefined && !hasScheme(operand) && statIfExists(operand)?.isDirectory() ? operand : undefined;
  const target = directory === undefined ? operand : undefined;
  const [globals, ...named] = commandLineSections(args);
  if (directory !== undefined) globals.settings.push(setting('directory', directory.replaceAll(':', '\\:')));
  const globalOptions = new JobSettings(conventions).add(globals.settings).record();
  // fio takes no target or directory as an operand. A command line that has one cannot have been written for fio, so
  // its paths need not be checked against those that fio would use.
  const define: Define = (sections) => {
    const jobs = jobsOf(sections, target, conventions);
    return operand === undefined && !conventions.resolvesPathsInOrder ? reconcileWithFio(jobs, sections) : jobs;
  };
  const fromFiles = fileJobs(args, jobFiles, globals, define);

  const isBare = jobFiles.length === 0 && !named.some(({ name }) => name !== undefined);
  if (isBare && !takesTargets) throw invalid('no job is defined', 'name a job file, or start a job with --name');
  const isSuite = isBare && named.length === 0 && globals.settings.every(({ name }) => SUITE_OPTIONS.includes(name));
  let sections = [globals, ...named];
  if (isSuite) {
    const suite = Object.entries(SUITE).map(([name, options]) => ({ name, settings: settingsOf(options) }));
    sections = [{ name: undefined, settings: settingsOf(SUITE_DEFAULTS) }, globals, ...suite];
  } else if (isBare) {
    sections.push({ name: globalOptions.rw ?? 'read', settings: [] });
  }
  const typed = define(sections);
  const isScratch = (job: Job) => isSuite || directory !== undefined || job.directories.length === 0;
  const scratchJobs = typed.filter(
    (job) => takesTargets && job.targets.length === 0 && !job.placesOwnFiles && isScratch(job),
  );
  const scratchParent = scratchJobs[0]?.directories[0];
  const isReadOnly = args.flag('readonly');
  const jobs = [...typed, ...fromFiles].map((job) => (scratchJobs.includes(job) ? job : { ...job, isReadOnly }));
  return { jobs, jobFiles, globalOptions, scratchJobs, scratchParent };
}
