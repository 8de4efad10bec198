// fio's normal output for the results of a run.

import { total } from '../../base/statistics.js';
import { DIRECTIONS } from '../../workload/jobs/job.js';
import { type JobResult, perSecond, SHOWN_BAD_BLOCKS } from '../../workload/results/result.js';
import { printable } from '../render/table.js';
import { groupBy } from '../saved/clones.js';
import type { FioDiskUse, FioDocument } from '../saved/fio-document.js';
import { fioJobText } from './job-text.js';
import { bandwidthText, fixed, inBothUnits, sizeText } from './numbers.js';
import { measuredIn, type SectionName, sectionsOf } from './sections.js';

/**
 * A line of our own among fio's. Tools search that text for words such as `read:` and `iodepth=`, so the line has no
 * word that ends in either way.
 */
function remark(kind: string, text: string): string {
  const inert = printable(text)
    .replace(/ ?= ?/g, ' = ')
    .replace(/(read|write|trim|mixed|lat) ?:/gi, '$1 -');
  return `qpair: ${kind}: ${inert}\n`;
}

function verificationLines({ job, verification }: JobResult): string[] {
  if (verification === undefined) return [];
  const { checkedBlocks, badBlocks, unwrittenBlocks, listed } = verification;
  if (badBlocks + unwrittenBlocks === 0) return [];
  const counts = `${checkedBlocks} blocks checked, ${badBlocks} bad, ${unwrittenBlocks} never written`;
  const bad = listed.filter(({ kind }) => kind !== 'unwritten').slice(0, SHOWN_BAD_BLOCKS);
  const lines = bad.map(
    ({ kind, target, position, length, detail }) =>
      `${kind} block at file ${target} offset ${position}, length ${length}; ${detail}`,
  );
  return [`job ${job.name} has ${counts}`, ...lines].map((line) => remark('verify', line));
}

function groupLine(section: SectionName, group: readonly JobResult[]): string {
  const parts = group
    .filter(({ job }) => sectionsOf(job).includes(section))
    .map((result) => measuredIn(result, section))
    .filter(({ runtimeNs }) => runtimeNs > 0);
  if (parts.length === 0) return '';
  const style = group[group.length - 1].job.numberStyle;
  const bytes = total(parts.map((part) => part.bytes));
  const [rates, times] = [parts.map((part) => perSecond(part, part.bytes)), parts.map((part) => part.runtimeNs)];
  const ends = (values: readonly number[]) => [Math.min(...values), Math.max(...values)];
  const bandwidths = (values: readonly number[]) =>
    inBothUnits(style, (each) => values.map((value) => bandwidthText(value, each)).join('-'));
  const figures = [
    `bw=${bandwidths([(bytes * 1e9) / Math.max(...times)])}`,
    bandwidths(ends(rates)),
    `io=${inBothUnits(style, (each) => sizeText(bytes, each))}`,
    `run=${ends(times.map((ns) => Math.ceil(ns / 1e6))).join('-')}msec`,
  ];
  return `${section.toUpperCase().padStart(7)}: ${figures.join(', ')}\n`;
}

function groupText(group: readonly JobResult[]): string {
  const lines = [...DIRECTIONS, 'mixed' as const].map((section) => groupLine(section, group));
  return `\nRun status group ${group[0].group} (all jobs):\n${lines.join('')}`;
}

function diskLine(disk: FioDiskUse): string {
  const own = [
    `ios=${disk.read_ios}/${disk.write_ios}, merge=${disk.read_merges}/${disk.write_merges}`,
    `ticks=${disk.read_ticks}/${disk.write_ticks}, in_queue=${disk.in_queue}, util=${fixed(disk.util, 2)}%`,
  ];
  if (disk.aggr_util === undefined) return `  ${disk.name}: ${own.join(', ')}\n`;
  const beneath = [
    `aggrios=${disk.aggr_read_ios}/${disk.aggr_write_ios}, aggrmerge=${disk.aggr_read_merges}/${disk.aggr_write_merge}`,
    `aggrticks=${disk.aggr_read_ticks}/${disk.aggr_write_ticks}, aggrin_queue=${disk.aggr_in_queue}`,
    `aggrutil=${fixed(disk.aggr_util, 2)}%`,
  ];
  return `    ${disk.name}: ${[...own, ...beneath].join(', ')}\n`;
}

/** `document` is that of `results`. Our own remarks come first, where fio prints its messages. */
export function fioText(results: readonly JobResult[], document: FioDocument): string {
  const { jobs, disk_util: disks, qpair: run } = document;
  const time = new Date(document.timestamp_ms);
  return [
    ...run.warnings.map((warning) => remark('warning', warning)),
    ...(run.gate ?? []).map((line) => remark('gate', line)),
    ...results.flatMap(verificationLines),
    '\n',
    ...results.map((result, at) => fioJobText(result, jobs[at], time)),
    ...groupBy(results, ({ group }) => `${group}`).map(groupText),
    ...(disks === undefined ? [] : ['\nDisk stats (read/write):\n', ...disks.map(diskLine)]),
  ].join('');
}
