// qpair and fio can resolve the same options to different paths. qpair puts a job's files under its last `directory`,
// and gives each clone the next directory of a list. fio joins a `filename` to the first directory that is in force
// when it reads the name. Where the two disagree, this module refuses to overwrite an existing file that fio would have
// left alone, and otherwise warns.
import { isAbsolute } from 'node:path';
import { hasScheme } from '../../backends/schemes.js';
import { invalid, show } from '../../base/errors.js';
import { identityOf, statusOf } from '../../base/os/file-identity.js';
import { allTargets, pathUnder } from './files.js';
import { type Job, modifies } from './job.js';
import type { Section } from './settings.js';
import { nameList } from './values.js';

/** What fio has made of the options so far. */
interface FioFiles {
  readonly directory: string;
  /** Those of the last `filename`. */
  readonly paths: readonly string[];
  /** Those of every `filename`, since each adds to the files of the job. */
  readonly all: readonly string[];
}

function afterSection(before: FioFiles, { settings, isCommandLine }: Section): FioFiles {
  // In a job file, fio reads a section's directory before its other options.
  const ordered = isCommandLine ? settings : [...settings.filter(({ name }) => name === 'directory'), ...settings];
  let { directory, paths, all } = before;
  for (const given of new Set(ordered)) {
    const names = () => nameList(given.value, given.label);
    if (given.name === 'directory') [directory] = names();
    if (given.name !== 'filename') continue;
    paths = names().map((name) => pathUnder(directory, name));
    all = [...new Set([...all, ...paths])];
  }
  return { directory, paths, all };
}

/** The paths that fio would give to the `filename` of each job. */
export function fioPathsOf(sections: readonly Section[]): FioFiles[] {
  let globals: FioFiles = { directory: '', paths: [], all: [] };
  return sections.flatMap((section) => {
    const files = afterSection(globals, section);
    if (section.name !== undefined) return [files];
    globals = files;
    return [];
  });
}

function reconcile(job: Job, fioPaths: readonly string[]): Job {
  if (fioPaths.length === 0 || job.directories.length === 0) return job;
  // If every filename is absolute and fio would use it unchanged, the user meant those very paths, so the directory is
  // ignored here too.
  if (job.targets.every((name, at) => isAbsolute(name) && name === fioPaths[at])) return { ...job, directories: [] };
  const shared = new Set(fioPaths.map(identityOf));
  const others = allTargets([job]).filter((path) => !hasScheme(path) && !shared.has(identityOf(path)));
  if (others.length === 0) return job;

  const rule =
    job.directories.length > 1
      ? 'only the first directory, and only if it comes before filename'
      : 'only a directory that comes before filename';
  const difference = `fio would use ${fioPaths.map(show).join(' and ')}, as it takes ${rule}`;
  const cure = 'leave out directory, and write the whole path in filename';
  const atStake = modifies(job) ? others.find((path) => statusOf(path) !== undefined) : undefined;
  if (atStake !== undefined) {
    throw invalid(`job ${show(job.name)} would overwrite ${show(atStake)}, but ${difference}`, cure);
  }
  return { ...job, warnings: [...job.warnings, `this run uses ${show(others[0])}, but ${difference}; ${cure}`] };
}

/**
 * Refuses a job that would overwrite a file which fio would leave alone, and warns of any other that uses such a file.
 * `jobs` are those of `sections`.
 */
export function reconcileWithFio(jobs: readonly Job[], sections: readonly Section[]): Job[] {
  const paths = fioPathsOf(sections);
  return jobs.map((job, at) => reconcile(job, paths[at].paths));
}
