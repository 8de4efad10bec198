// What fio's text says before the jobs run.

import { total } from '../../base/statistics.js';
import { packageVersion } from '../../base/version.js';
import { type BlockSizes, DIRECTIONS, type Job } from '../../workload/jobs/job.js';
import { printable } from '../render/table.js';
import { fioVersion } from '../saved/fio-json.js';
import { sizeText } from './numbers.js';

const plural = (count: number, noun: string, ending = 's') => `${count} ${noun}${count === 1 ? '' : ending}`;

function boundsOf(sizes: BlockSizes): number[] {
  if (!('split' in sizes)) return [sizes.minBytes, sizes.maxBytes];
  const all = sizes.split.map(({ bytes }) => bytes);
  return [Math.min(...all), Math.max(...all)];
}

function jobLines(job: Job, group: number): string {
  const pattern = (job.distribution === undefined ? '' : 'rand') + (job.action === 'mix' ? 'rw' : job.action);
  const sizes = DIRECTIONS.map((direction) => {
    const bounds = boundsOf(job.blockSizes[direction]).map((bytes) => sizeText(bytes, job.numberStyle));
    return `(${direction[0].toUpperCase()}) ${bounds.join('-')}`;
  });
  const facts = `rw=${pattern}, bs=${sizes.join(', ')}, ioengine=${job.engineName}, iodepth=${job.depth}`;
  return `${printable(job.name)}: (g=${group}): ${facts}\n${job.clones > 1 ? '...\n' : ''}`;
}

/** Every job runs on a thread. The last line still counts them as fio would, for the tools that wait for it. */
export function fioHeader(jobs: readonly Job[]): string {
  let group = 0;
  const lines = jobs.map((job, at) => jobLines(job, at > 0 && (job.stonewall || job.newGroup) ? ++group : group));
  const asksForThread = ({ options }: Job) => (options.thread ?? options.threads ?? '0') !== '0';
  const [threads, processes] = [true, false].map((wanted) =>
    total(jobs.map((job) => (asksForThread(job) === wanted ? job.clones : 0))),
  );
  const counts = [threads > 0 && plural(threads, 'thread'), processes > 0 && plural(processes, 'process', 'es')];
  return `${lines.join('')}${fioVersion(packageVersion())}\nStarting ${counts.filter(Boolean).join(' and ')}\n`;
}

/** The line for a clone whose files were made or extended, each by so many bytes. */
export function layoutLine({ name }: Job, addedBytes: readonly number[]): string {
  if (addedBytes.length === 0) return '';
  const [noun, sum] = addedBytes.length > 1 ? ['files', 'total '] : ['file', ''];
  const size = `${sum}${Math.floor(total(addedBytes) / 2 ** 20)}MiB`;
  return `${printable(name)}: Laying out IO ${noun} (${plural(addedBytes.length, 'file')} / ${size})\n`;
}
