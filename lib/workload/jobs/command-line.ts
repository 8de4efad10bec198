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
import { isGlobalName, isJobFile, readJobFile } from './job-file.js';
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
  readonly includedFiles: readonly string[];
  /** The sections of each job file. */
  readonly fileSections: readonly (readonly Section[])[];
  readonly globalOptions: Record<string, string>;
  /** The jobs that name no file, and so use a scratch file. */
  readonly scratchJobs: readonly Job[];
  /** Where to make it, if the user said. */
  readonly scratchParent: string | undefined;
}

type Define = (sections: readonly Section[]) => Job[];
type JobFiles = Pick<BenchRequest, 'jobFiles' | 'includedFiles' | 'fileSections'>;

function settingsOf(options: Readonly<Record<string, string>>): Setting[] {
  return Object.entries(options).map(([name, value]) => setting(name, value));
}

/** A global section, then one for each `--name`. */
function commandLineSections(args: Arguments, conventions: Conventions): Section[] {
  const sections: Section[] = [{ name: undefined, settings: [], isCommandLine: true }];
  for (const { name, value } of args.options.filter((option) => Object.hasOwn(JOB_OPTIONS, option.name))) {
    const given = setting(name, value);
    if (name === 'name') {
      sections.push({
        name: isGlobalName(given.value, conventions) ? undefined : given.value,
        settings: [],
        isCommandLine: true,
      });
    }
    // Sharing a queue takes several jobs, so --shared-queue is global wherever it stands on the command line.
    sections[name === 'shared-queue' ? 0 : sections.length - 1].settings.push(given);
  }
  return sections;
}

function readJobFiles(args: Arguments, jobFiles: readonly string[], conventions: Conventions): JobFiles {
  const wanted = args.values('section');
  const included = new Set<string>();
  const options = { conventions, onInclude: (path: string) => included.add(path) };
  const fileSections = jobFiles.map((path) =>
    readJobFile(path, wanted.length > 0 ? { ...options, sections: wanted } : options),
  );
  return { jobFiles, includedFiles: [...included], fileSections };
}

const withWarnings = (job: Job, notes: readonly string[]): Job => ({ ...job, warnings: [...job.warnings, ...notes] });

/** The jobs of a file, for which `globals` are defaults. `waits` is whether they start after the jobs before them. */
function fileJobs(sections: readonly Section[], globals: readonly Section[], waits: boolean, define: Define): Job[] {
  const defaults = new Map(globals.flatMap(({ settings }) => settings).map((given) => [given.name, given]));
  defaults.delete('name');
  return define([...globals, ...sections]).map((job, at) => {
    const overruled = [...defaults.values()].filter(({ name, value }) => (job.options[name] ?? value) !== value);
    const notes = overruled.map(({ name, label }) => `${label} has no effect, as the job file sets ${name}`);
    return withWarnings({ ...job, stonewall: job.stonewall || (waits && at === 0) }, notes);
  });
}

/** Refuses a `--section` that picks nothing, and a job file that has nothing to pick. */
function checkSections(args: Arguments, { jobFiles, fileSections }: JobFiles): void {
  const wanted = args.values('section');
  const missing = wanted.find((name) => !fileSections.flat().some((section) => section.name === name));
  if (missing !== undefined) throw invalid(`--section is ${show(missing)}, but no job file has it`, 'check its name');
  const empty = fileSections.findIndex((sections) => sections.every(({ name }) => name === undefined));
  if (empty >= 0 && wanted.length === 0) {
    throw invalid(`the job file ${show(jobFiles[empty])} has no job`, 'add a section such as [read]');
  }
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

/**
 * As in fio, the jobs of the command line run together with those of the first job file, and its global options reach
 * only that file. Each later file starts afresh, and runs after the one before.
 */
function requestWithoutTargets(args: Arguments, conventions: Conventions): BenchRequest {
  const define: Define = (sections) => jobsOf(sections, undefined, conventions);
  const files = readJobFiles(args, args.positionals, conventions);
  const wanted = args.values('section');
  if (wanted.includes('global')) throw invalid("--section is 'global', which is no job", 'name the section of a job');
  const isWanted = ({ name }: Section) => name === undefined || wanted.length === 0 || wanted.includes(name);
  const typed = commandLineSections(args, conventions).filter(isWanted);
  const isGlobal = ({ name }: Section) => name === undefined;
  const globals = typed.filter(isGlobal);
  const [first = [], ...later] = files.fileSections;
  const labels = new Set(globals.flatMap(({ settings }) => settings.map(({ label }) => label)));
  const notes = labels.size === 0 ? [] : [`as in fio, only the first job file takes ${[...labels].join(', ')}`];
  const jobs = [
    ...define(typed),
    ...fileJobs(first, globals, false, define),
    ...later.flatMap((sections) => fileJobs(sections, [], true, define)).map((job) => withWarnings(job, notes)),
  ].map((job) => ({ ...job, isReadOnly: args.flag('readonly') }));
  if (jobs.length === 0 && !args.flag('parse-only') && !args.flag('showcmd')) {
    checkSections(args, files);
    throw invalid('no job is defined', 'name a job file, or start a job with --name=NAME');
  }
  const inForce = new JobSettings(conventions);
  for (const { settings } of later.length === 0 ? [...globals, ...first.filter(isGlobal)] : []) inForce.add(settings);
  return { ...files, jobs, globalOptions: inForce.record(), scratchJobs: [], scratchParent: undefined };
}

/** Each job file starts afresh from the command line's global options, and runs after the jobs before it. */
function requestWithTargets(args: Arguments, conventions: Conventions): BenchRequest {
  const { jobFiles, target: operand } = splitOperands(args);
  const directory =
    operand !== undefined && !hasScheme(operand) && statIfExists(operand)?.isDirectory() ? operand : undefined;
  const target = directory === undefined ? operand : undefined;
  const [globals, ...named] = commandLineSections(args, conventions);
  if (directory !== undefined) globals.settings.push(setting('directory', directory.replaceAll(':', '\\:')));
  const globalOptions = new JobSettings(conventions).add(globals.settings).record();
  // fio takes no target or directory as an operand. A command line that has one cannot have been written for fio, so
  // its paths need not be checked against those that fio would use.
  const define: Define = (sections) => {
    const jobs = jobsOf(sections, target, conventions);
    return operand === undefined && !conventions.resolvesPathsInOrder ? reconcileWithFio(jobs, sections) : jobs;
  };
  const files = readJobFiles(args, jobFiles, conventions);
  checkSections(args, files);
  const fromFiles = files.fileSections.flatMap((sections) => fileJobs(sections, [globals], true, define));

  const isBare = jobFiles.length === 0 && !named.some(({ name }) => name !== undefined);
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
  const scratchJobs = typed.filter((job) => job.targets.length === 0 && !job.placesOwnFiles && isScratch(job));
  const scratchParent = scratchJobs[0]?.directories[0];
  const isReadOnly = args.flag('readonly');
  const jobs = [...typed, ...fromFiles].map((job) => (scratchJobs.includes(job) ? job : { ...job, isReadOnly }));
  return { ...files, jobs, globalOptions, scratchJobs, scratchParent };
}

export function readRequest(args: Arguments, conventions = BENCH_CONVENTIONS): BenchRequest {
  return (conventions.takesTargets ? requestWithTargets : requestWithoutTargets)(args, conventions);
}
