// One job's block of fio's text. Its figures are those of the job's JSON, so that the two cannot disagree.

import { constants } from 'node:os';
import { errnoText } from '../../base/errors.js';
import type { LatencyPart, NumberStyle } from '../../workload/jobs/fields/reporting.js';
import { DIRECTIONS, type Job } from '../../workload/jobs/job.js';
import { BATCH_CLASSES, DEPTH_CLASSES, type JobResult } from '../../workload/results/result.js';
import { printable } from '../render/table.js';
import type { AnyFioJob, FioDirection, FioLatency } from '../saved/fio-document.js';
import { steadyStateFioText } from '../steady-state.js';
import { fioLatency } from './direction-json.js';
import { abbreviate, bandwidthText, fixed, inBothUnits, shareText, sizeText, timeText } from './numbers.js';
import { type SectionName, sectionsOf } from './sections.js';

const LATENCY_PARTS: readonly LatencyPart[] = ['slat', 'clat', 'lat'];
const TIME_UNITS = [['msec', 1e6] as const, ['usec', 1e3] as const];
/** The columns that a row of percentiles may fill. */
const PERCENTILE_COLUMNS = 73;
const CLASSES_PER_LINE = 5;

/** The C library's words for the errors that a job may end with, where Node's differ by more than a capital. */
const ERROR_WORDS = new Map([
  [0, 'Success'],
  [constants.errno.EIO, 'Input/output error'],
  [constants.errno.EILSEQ, 'Invalid or incomplete multibyte or wide character'],
  [constants.errno.ENODATA, 'No data available'],
  [constants.errno.ETIME, 'Timer expired'],
]);

function errorWords(errno: number): string {
  return ERROR_WORDS.get(errno) ?? errnoText(errno).replace(/^./, (letter) => letter.toUpperCase());
}

function inRows(cells: readonly string[], perRow: number): string[][] {
  return Array.from({ length: Math.ceil(cells.length / perRow) }, (_, at) =>
    cells.slice(at * perRow, (at + 1) * perRow),
  );
}

/** The largest unit in which the least of some times is over 2, the greatest has three digits, and `spreadNs` shows. */
function unitFor(minNs: number, maxNs: number, spreadNs = Infinity): readonly [string, number] {
  return TIME_UNITS.find(([, ns]) => minNs > 2 * ns && maxNs >= 100 * ns && spreadNs > ns) ?? ['nsec', 1];
}

function latencyLines(name: string, { min, max, mean, stddev, N }: FioLatency): string[] {
  if (N === 0) return [];
  const [unit, ns] = unitFor(min, max, stddev);
  const ends = `min=${abbreviate(min / ns, 6)}, max=${abbreviate(max / ns, 6)}`;
  return [`${name.padStart(8)} (${unit}): ${ends}, avg=${fixed(mean / ns, 2, 5)}, stdev=${fixed(stddev / ns, 2, 5)}`];
}

function percentileLines(name: string, { percentile }: FioLatency, { percentileDecimals }: Job): string[] {
  if (percentile === undefined) return [];
  const times = Object.values(percentile);
  const [unit, ns] = unitFor(Math.min(...times), Math.max(...times));
  const width = Math.max(5, `${Math.floor(Math.max(...times) / ns)}`.length);
  const cells = Object.entries(percentile).map(([percent, timeNs], at) => {
    const rank = fixed(Number(percent), percentileDecimals, percentileDecimals + 3);
    return ` ${rank}th=[${`${Math.ceil(timeNs / ns)}`.padStart(width)}]${at < times.length - 1 ? ',' : ''}`;
  });
  const rows = inRows(cells, Math.floor(PERCENTILE_COLUMNS / (percentileDecimals + 10 + width)));
  return [`    ${name} percentiles (${unit}):`, ...rows.map((row) => `     |${row.join('')}`)];
}

function sampleLines(figures: FioDirection, { isBinary, countsBits }: NumberStyle): string[] {
  const ends = (min: number, max: number) => `min=${fixed(Math.floor(min), 0, 5)}, max=${fixed(Math.floor(max), 0, 5)}`;
  const middle = (mean: number, deviation: number, count: number) =>
    `avg=${fixed(mean, 2, 5)}, stdev=${fixed(deviation, 2, 5)}, samples=${count}`;
  const perKiB = (countsBits ? 8 : 1) * (isBinary ? 1 : 1.024);
  const isLarge = figures.bw_mean * perKiB > (isBinary ? 1024 : 1000) ** 2;
  const scale = isLarge ? (countsBits ? 8 : 1) / 1024 : perKiB;
  const unit = (isLarge ? 'Mi' : isBinary ? 'Ki' : 'k') + (countsBits ? 'bit' : 'B');
  const bandwidth = [
    ends(figures.bw_min * scale, figures.bw_max * scale),
    `per=${fixed(figures.bw_agg, 2)}%`,
    middle(figures.bw_mean * scale, figures.bw_dev * scale, figures.bw_samples),
  ];
  const iops = [
    ends(figures.iops_min, figures.iops_max),
    middle(figures.iops_mean, figures.iops_stddev, figures.iops_samples),
  ];
  return [
    ...(figures.bw_samples > 0 ? [`   bw (${unit.padStart(5)}/s): ${bandwidth.join(', ')}`] : []),
    ...(figures.iops_samples > 0 ? [`   iops        : ${iops.join(', ')}`] : []),
  ];
}

function sectionLines(section: SectionName, figures: FioDirection | undefined, job: Job): string[] {
  if (figures === undefined || figures.total_ios === 0) return [];
  const style = job.numberStyle;
  const bandwidth = inBothUnits(style, (each) => bandwidthText(figures.bw_bytes, each));
  const moved = `(${sizeText(figures.io_bytes, style)}/${figures.runtime}msec)`;
  const resets = section === 'write' ? '; 0 zone resets' : '';
  return [
    `  ${section}: IOPS=${abbreviate(figures.iops, style.figures)}, BW=${bandwidth}${moved}${resets}`,
    ...LATENCY_PARTS.flatMap((part) => latencyLines(part, figures[`${part}_ns`])),
    ...LATENCY_PARTS.flatMap((part) => percentileLines(part, figures[`${part}_ns`], job)),
    ...sampleLines(figures, style),
  ];
}

function classLines(unit: string, classes: Record<string, number>): string[] {
  const cells = Object.entries(classes).flatMap(([limit, share]) =>
    share > 0 ? `${limit}=${shareText(share, 2)}` : [],
  );
  return inRows(cells, CLASSES_PER_LINE).map((row) => `  lat (${unit})   : ${row.join(', ')}`);
}

function flushLines({ flush, job }: JobResult): string[] {
  if (flush.count === 0) return [];
  const flushes = fioLatency(flush, job.percentiles);
  return [
    '  fsync/fdatasync/sync_file_range:',
    ...latencyLines('sync', flushes),
    ...percentileLines('sync', flushes, job),
  ];
}

function countLines(result: JobResult, figures: AnyFioJob): string[] {
  const shares = (names: readonly string[], classes: Record<string, number>) =>
    names.map((name) => `${name}=${shareText(classes[name], 1)}`).join(', ');
  const issued = [...DIRECTIONS.map((direction) => result[direction].latency.count), result.flush.count];
  const short = [...DIRECTIONS.map((direction) => result[direction].shortIos), 0];
  const isMixed = result.job.unifiedReporting === 'mixed';
  const counts = ([read, write, trim, flush]: number[]) =>
    (isMixed ? [read + write + trim, 0, 0, flush] : [read, write, trim, flush]).join();
  const { usr_cpu, sys_cpu, ctx, majf, minf, total_err, first_error = 0 } = figures;
  const target = `target=${figures.latency_target}, window=${figures.latency_window}`;
  return [
    `  cpu          : usr=${fixed(usr_cpu, 2)}%, sys=${fixed(sys_cpu, 2)}%, ctx=${ctx}, majf=${majf}, minf=${minf}`,
    `  IO depths    : ${shares(DEPTH_CLASSES, figures.iodepth_level)}`,
    `     submit    : ${shares(BATCH_CLASSES, figures.iodepth_submit)}`,
    `     complete  : ${shares(BATCH_CLASSES, figures.iodepth_complete)}`,
    `     issued rwts: total=${counts(issued)} short=${counts(short)} dropped=0,0,0,0`,
    ...(total_err === undefined
      ? []
      : [`     errors    : total=${total_err}, first_error=${first_error}/<${errorWords(first_error)}>`]),
    `     latency   : ${target}, percentile=${fixed(figures.latency_percentile, 2)}%, depth=${figures.latency_depth}`,
  ];
}

function titleLine({ job, group, merged = 1, threadId }: JobResult, { error }: AnyFioJob, time: Date): string {
  const why = error === 0 ? '' : ` (file:qpair:0, func=io_u error, error=${errorWords(error)})`;
  const state = `err=${`${error}`.padStart(2)}${why}: pid=${threadId}`;
  return `${printable(job.name)}: (groupid=${group}, jobs=${merged}): ${state}: ${timeText(time)}`;
}

/** As in fio, a job that did no I/O and met no error has no block. */
export function fioJobText(result: JobResult, figures: AnyFioJob, time: Date): string {
  const { job } = result;
  if (figures.error === 0 && DIRECTIONS.every((direction) => result[direction].latency.count === 0)) return '';
  const lines = [
    titleLine(result, figures, time),
    ...(job.description === '' ? [] : [`  Description  : [${printable(job.description)}]`]),
    ...sectionsOf(job).flatMap((section) => sectionLines(section, figures[section], job)),
    ...classLines('nsec', figures.latency_ns),
    ...classLines('usec', figures.latency_us),
    ...classLines('msec', figures.latency_ms),
    ...flushLines(result),
    ...countLines(result, figures),
  ];
  return `${lines.join('\n')}\n${steadyStateFioText(result)}`;
}
