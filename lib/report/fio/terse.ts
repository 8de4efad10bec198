// fio's terse output: a line for each job, whose fields are known by their positions.

import { total } from '../../base/statistics.js';
import type { Job } from '../../workload/jobs/job.js';
import type { JobResult } from '../../workload/results/result.js';
import { printable } from '../render/table.js';
import type { AnyFioJob, FioDirection, FioDiskUse, FioDocument, FioLatency } from '../saved/fio-document.js';
import { fixed, shareText } from './numbers.js';
import { sectionsOf } from './sections.js';

export type TerseVersion = 2 | 3 | 4 | 5;
type TerseField = string | number | undefined;

const PERCENTILE_FIELDS = 20;

const decimal = (value: number) => fixed(value, 6);
const microseconds = (ns: number) => Math.floor(ns / 1000);
/** The format has no way to quote, so a user's text must hold neither of its separators. */
const asField = (text: string) => printable(text).replaceAll(';', ',');

function latencyFields({ min, max, mean, stddev }: FioLatency): TerseField[] {
  return [microseconds(min), microseconds(max), decimal(mean / 1000), decimal(stddev / 1000)];
}

function percentileFields(figures: FioDirection, { showsPercentiles, percentiles }: Job): TerseField[] {
  const { percentile } = showsPercentiles.lat ? figures.lat_ns : figures.clat_ns;
  const keys = showsPercentiles.lat || showsPercentiles.clat ? percentiles.map((each) => each.toFixed(6)) : [];
  const fields = keys.map((key) => `${key}%=${microseconds(percentile?.[key] ?? 0)}`);
  return Array.from({ length: PERCENTILE_FIELDS }, (_, at) => fields[at] ?? '0%=0');
}

function sectionFields(figures: FioDirection, job: Job, version: TerseVersion): TerseField[] {
  const { bw_min, bw_max, bw_agg, bw_mean, bw_dev, bw_samples, iops_min, iops_max, iops_mean, iops_stddev } = figures;
  const samples = [bw_samples, iops_min, iops_max, decimal(iops_mean), decimal(iops_stddev), figures.iops_samples];
  return [
    ...[figures.io_kbytes, figures.bw, Math.floor(figures.iops), figures.runtime],
    ...latencyFields(figures.slat_ns),
    ...latencyFields(figures.clat_ns),
    ...percentileFields(figures, job),
    ...latencyFields(figures.lat_ns),
    ...[bw_min, bw_max, `${decimal(bw_agg)}%`, decimal(bw_mean), decimal(bw_dev)],
    ...(version === 5 ? samples : []),
  ];
}

/** The format has no classes under a microsecond, so those count towards the first. */
function classFields({ iodepth_level, latency_ns, latency_us, latency_ms }: AnyFioJob): TerseField[] {
  const [first, ...others] = [...Object.values(latency_us), ...Object.values(latency_ms)];
  return [
    ...Object.values(iodepth_level).map((share) => shareText(share, 1)),
    ...[first + total(Object.values(latency_ns)), ...others].map((share) => shareText(share, 2)),
  ];
}

function diskFields(disk: FioDiskUse): TerseField[] {
  const own = [
    ...[disk.name, disk.read_ios, disk.write_ios, disk.read_merges, disk.write_merges],
    ...[disk.read_ticks, disk.write_ticks, disk.in_queue, `${fixed(disk.util, 2)}%`],
  ];
  if (disk.aggr_util === undefined) return own;
  return [
    ...own,
    ...['slaves', disk.aggr_read_ios, disk.aggr_write_ios, disk.aggr_read_merges, disk.aggr_write_merge],
    ...[disk.aggr_read_ticks, disk.aggr_write_ticks, disk.aggr_in_queue, `${fixed(disk.aggr_util, 2)}%`],
  ];
}

function terseLine(job: Job, figures: AnyFioJob, document: FioDocument, version: TerseVersion): string {
  const sections = sectionsOf(job).flatMap((name) => (name === 'trim' && version === 3 ? [] : (figures[name] ?? [])));
  const fields = [
    ...(version === 2 ? [version] : [version, document['fio version']]),
    ...[asField(job.name), figures.groupid, figures.error],
    ...sections.flatMap((section) => sectionFields(section, job, version)),
    ...[`${decimal(figures.usr_cpu)}%`, `${decimal(figures.sys_cpu)}%`, figures.ctx, figures.majf, figures.minf],
    ...classFields(figures),
    ...(version === 2 ? [] : (document.disk_util ?? []).flatMap(diskFields)),
    ...(figures.total_err === undefined ? [] : [figures.total_err, figures.first_error]),
  ];
  const description = job.description === '' ? '' : `${version === 2 ? '\n' : ''};${asField(job.description)}`;
  return `${fields.join(';')}${description}\n`;
}

/** `document` is that of `results`. */
export function terseText(results: readonly JobResult[], document: FioDocument, version: TerseVersion): string {
  return results.map(({ job }, at) => terseLine(job, document.jobs[at], document, version)).join('');
}
