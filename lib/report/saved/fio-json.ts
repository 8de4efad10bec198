import { constants } from 'node:os';
import { errnoOf } from '../../base/errors.js';
import { sentenceOf } from '../../base/finding.js';
import { deviationNs, type Latencies, meanNs, mergeLatencies, percentileNs } from '../../base/histogram.js';
import { total } from '../../base/statistics.js';
import { byDirection, DIRECTIONS, type Direction } from '../../workload/jobs/job.js';
import {
  DEPTH_CLASSES,
  type DirectionResult,
  iopsOf,
  type JobResult,
  perIo,
  perSecond,
} from '../../workload/results/result.js';
import { ratesOf } from '../../workload/results/series.js';
import type {
  FioDirection,
  FioDocument,
  FioJob,
  FioLatency,
  QpairDirection,
  QpairJob,
  QpairRun,
} from './fio-document.js';

/** The release of fio whose document this follows. Tools choose how to read it by that number. */
const FIO_VERSION = '3.33';
const CLASS_LIMITS = [2, 4, 10, 20, 50, 100, 250, 500, 750, 1000];
const NOTHING = mergeLatencies([]);

const round = (value: number) => Number(value.toFixed(6));
const percentOf = (part: number, whole: number) => (whole > 0 ? round((100 * part) / whole) : 0);

function fioLatency(latencies: Latencies, percents: readonly number[] = []): FioLatency {
  const { minNs, maxNs, count } = latencies;
  const percentile = Object.fromEntries(percents.map((each) => [each.toFixed(6), percentileNs(latencies, each)]));
  return {
    min: minNs,
    max: maxNs,
    mean: round(meanNs(latencies)),
    stddev: round(deviationNs(latencies)),
    N: count,
    ...(count > 0 && percents.length > 0 && { percentile }),
  };
}

function spread(samples: readonly number[]) {
  const mean = samples.length > 0 ? total(samples) / samples.length : 0;
  const squares = total(samples.map((sample) => (sample - mean) ** 2));
  return {
    min: samples.length > 0 ? Math.floor(Math.min(...samples)) : 0,
    max: Math.ceil(Math.max(0, ...samples)),
    mean: round(mean),
    deviation: samples.length > 1 ? round(Math.sqrt(squares / (samples.length - 1))) : 0,
  };
}

function fioDirection(
  result: JobResult,
  direction: Direction,
  group: readonly JobResult[],
  bins: boolean,
): FioDirection {
  const measured = result[direction];
  const { latency, bytes, series, runtimeNs } = measured;
  const bandwidth = ({ [direction]: each }: JobResult) => perSecond(each, each.bytes);
  const iopsSamples = ratesOf(series, 'ios', result.runtimeNs);
  const iops = spread(iopsSamples);
  const bw = spread(ratesOf(series, 'bytes', result.runtimeNs).map((rate) => rate / 1024));
  const whole = fioLatency(latency, result.job.percentiles);
  const counts: Record<string, number> = {};
  for (const [ns, count] of bins ? latency.buckets : []) counts[ns] = count;
  return {
    io_bytes: bytes,
    io_kbytes: Math.floor(bytes / 1024),
    bw_bytes: Math.floor(bandwidth(result)),
    bw: Math.floor(bandwidth(result) / 1024),
    iops: round(iopsOf(result, measured)),
    runtime: Math.ceil(runtimeNs / 1e6),
    total_ios: latency.count,
    short_ios: 0,
    drop_ios: 0,
    // Submitting is not timed apart, so completion latency holds all of it, as with fio's blocking engines.
    slat_ns: fioLatency(NOTHING),
    clat_ns: bins ? { ...whole, bins: counts } : whole,
    lat_ns: whole,
    bw_min: bw.min,
    bw_max: bw.max,
    bw_agg: percentOf(bandwidth(result), total(group.map(bandwidth))),
    bw_mean: bw.mean,
    bw_dev: bw.deviation,
    bw_samples: iopsSamples.length,
    iops_min: iops.min,
    iops_max: iops.max,
    iops_mean: iops.mean,
    iops_stddev: iops.deviation,
    iops_samples: iopsSamples.length,
  };
}

/** The percentage of I/Os under each limit and not under the one before. */
function latencyClasses(result: JobResult): Pick<FioJob, 'latency_ns' | 'latency_us' | 'latency_ms'> {
  const { buckets, count } = mergeLatencies(DIRECTIONS.map((direction) => result[direction].latency));
  const between = (fromNs: number, toNs: number) =>
    percentOf(total(buckets.map(([ns, ios]) => (ns >= fromNs && ns < toNs ? ios : 0))), count);
  const classes = (unitNs: number, limits: readonly number[], fromNs = unitNs) =>
    Object.fromEntries(
      limits.map((limit, at) => [limit, between(at > 0 ? limits[at - 1] * unitNs : fromNs, limit * unitNs)]),
    );
  return {
    latency_ns: classes(1, CLASS_LIMITS, 0),
    latency_us: classes(1e3, CLASS_LIMITS),
    latency_ms: { ...classes(1e6, [...CLASS_LIMITS, 2000]), '>=2000': between(2000e6, Infinity) },
  };
}

function qpairDirection(
  { series, latency, dueLatency }: DirectionResult,
  { job, runtimeNs }: JobResult,
): QpairDirection {
  const rates = (key: 'ios' | 'bytes') => ratesOf(series, key, runtimeNs).map(Math.round);
  return {
    series: { interval_ms: series.intervalNs / 1e6, iops: rates('ios'), bw_bytes: rates('bytes') },
    histogram: [...latency.buckets],
    ...(dueLatency.count > 0 && { due_lat_ns: fioLatency(dueLatency, job.percentiles) }),
  };
}

function qpairJob(result: JobResult): QpairJob {
  const { job, disks, cost, error, verification } = result;
  const distinct = (key: 'engine' | 'policy' | 'polling') => [...new Set(disks.map(({ info }) => info[key]))].join('+');
  const infos = new Map(disks.map(({ info }) => [info.target, info]));
  const used = DIRECTIONS.filter((direction) => result[direction].latency.count > 0);
  return {
    engine: distinct('engine'),
    policy: distinct('policy'),
    polling: distinct('polling'),
    api: job.queue.api,
    wakeups: cost.wakeups,
    cpu_ns_per_io: round(perIo(result, 'cpuNs')),
    warnings: [...result.warnings],
    system_calls: cost.systemCalls,
    targets: [...infos.values()].map(({ target, size, blockSize, direct }) => ({
      target,
      size_bytes: size,
      block_size: blockSize,
      direct,
    })),
    policy_stats: disks[0].stats.policy,
    ...(error && { error_message: sentenceOf(error) }),
    ...(verification && {
      verify: {
        checked_blocks: verification.checkedBlocks,
        bad_blocks: verification.badBlocks,
        failures: [...verification.listed],
      },
    }),
    ...Object.fromEntries(used.map((direction) => [direction, qpairDirection(result[direction], result)])),
  };
}

function fioJob(result: JobResult, all: readonly JobResult[], bins: boolean): FioJob {
  const { job, cost, error, flush, depths } = result;

  const group = all.filter((other) => other.group === result.group);
  return {
    jobname: job.name,
    groupid: result.group,
    error: error === undefined ? 0 : (errnoOf(error.code) ?? constants.errno.EIO),
    eta: 0,
    elapsed: Math.ceil((job.startDelayNs + job.rampNs + result.runtimeNs) / 1e9),
    // fio-plot skips a job that lacks any of these four.
    'job options': { name: job.name, rw: 'read', bs: '4k', iodepth: '1', numjobs: '1', ...job.options },
    ...byDirection((direction) => fioDirection(result, direction, group, bins)),
    sync: { total_ios: flush.count, lat_ns: fioLatency(flush, job.percentiles) },
    job_runtime: Math.round(cost.elapsedNs / 1e6),
    usr_cpu: percentOf(cost.userNs, cost.elapsedNs),
    sys_cpu: percentOf(cost.systemNs, cost.elapsedNs),
    ctx: cost.voluntarySwitches + cost.involuntarySwitches,
    majf: cost.majorFaults,
    minf: cost.minorFaults,
    iodepth_level: Object.fromEntries(DEPTH_CLASSES.map((name, at) => [name, percentOf(depths[at], total(depths))])),
    ...latencyClasses(result),
    qpair: qpairJob(result),
  };
}

export interface DocumentOptions {
  readonly run: QpairRun;
  readonly globalOptions: Record<string, string>;
  /** As fio's `json+`. */
  readonly bins: boolean;
}

/** `results` are the entries to list: apply `groupResults` first. */
export function fioDocument(results: readonly JobResult[], { run, globalOptions, bins }: DocumentOptions): FioDocument {
  const now = new Date();
  const [weekday, month, , year] = now.toDateString().split(' ');
  return {
    'fio version': `fio-${FIO_VERSION}-qpair-${run.version}`,
    timestamp: Math.floor(now.getTime() / 1000),
    timestamp_ms: now.getTime(),
    time: `${weekday} ${month} ${`${now.getDate()}`.padStart(2)} ${now.toTimeString().slice(0, 8)} ${year}`,
    'global options': globalOptions,
    jobs: results.map((result) => fioJob(result, results, bins)),
    qpair: run,
  };
}

/** Indented, but with each list of numbers on one line. A JSON string holds no raw newline, so none is touched. */
export function formatDocument(document: FioDocument): string {
  const text = JSON.stringify(document, undefined, 2);
  return `${text.replace(/\[\n[\d\s,[\]]*\]/g, (list) => list.replace(/\s+/g, ''))}\n`;
}
