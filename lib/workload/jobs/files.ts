// The names of a job's targets.
import { join } from 'node:path';
import { hasScheme } from '../../backends/schemes.js';
import type { Job } from './job.js';

/** A job's name as the start of a file's name, which cannot lead into another directory. */
export function fileStem(jobName: string): string {
  return jobName.replace(/[/\0]/g, '_');
}

/** As in fio, the directory goes before even an absolute name. An empty one leaves the name as it is. */
export function pathUnder(directory: string, name: string): string {
  if (directory === '' || hasScheme(name)) return name;
  const path = `${directory}/${name}`;
  // join() would cancel a `..` against the name before it, which may be a link.
  return path.split('/').includes('..') ? path : join(path);
}

export function targetNames(job: Job, clone: number): string[] {
  const directory = job.directories[clone % job.directories.length] ?? '';
  const nameOf = (file: number) => job.fileFormat.replace(/\$jobnum/gi, `${clone}`).replace(/\$filenum/gi, `${file}`);
  const numbered = () => [...new Set(Array.from({ length: job.fileCount }, (_, file) => nameOf(file)))];
  return (job.targets.length > 0 ? job.targets : numbered()).map((name) => pathUnder(directory, name));
}

/** Every target that some jobs use, once. */
export function allTargets(jobs: readonly Job[]): string[] {
  const ofJob = (job: Job) => Array.from({ length: job.clones }, (_, clone) => targetNames(job, clone)).flat();
  return [...new Set(jobs.flatMap(ofJob))];
}
