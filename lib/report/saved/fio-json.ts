import { constants } from 'node:os';
import { errnoOf, type Failure } from '../../base/errors.js';
import { sentenceOf } from '../../base/finding.js';
import { mergeLatencies } from '../../base/histogram.js';
import { total } from '../../base/statistics.js';
import { DIRECTIONS } from '../../workload/jobs/job.js';
import {
  BATCH_CLASSES,
  DEPTH_CLASSES,
  type DirectionResult,
  type JobResult,
  perIo,
} from '../../workload/results/result.js';
import { ratesOf } from '../../workload/results/series.js';
import { bandwidthIn, fioDirection, fioLatency, percentOf, round } from '../fio/direction-json.js';
import { timeText } from '../fio/numbers.js';
import { measuredIn, type SectionName, sectionsOf } from '../fio/sections.js';
import { steadyStateExtra, steadyStateJson } from '../steady-state.js';
import type { AnyFioJob, FioDiskUse, FioDocument, FioJob, QpairDirection, QpairJob, QpairRun } from './fio-document.js';

/** The release of fio whose document this follows. Tools choose how to read it by that number. */
const FIO_VERSION = '3.33';
const CLASS_LIMITS = [2, 4, 10, 20, 50, 100, 250, 500, 750, 1000];

/** A version that parses as fio's and still says qpair. */
export function fioVersion(qpairVersion: string): string {
  return `fio-${FIO_VERSION}-qpair-${qpairVersion}`;
}

function errnoIn(failure: Failure | undefined): number {
  return failure === undefined ? 0 : (errnoOf(failure.code) ?? constants.errno.EIO);
}

function sharesOf(names: readonly string[], counts: readonly number[]): Record<string, number> {
  return Object.fromEntries(names.map((name, at) => [name, percentOf(counts[at], total(counts))]));
}

/** The percentage of I/Os under each limit and not under the one before. */
function latencyClasses(result: JobResult): Pick<FioJob, 'latency_ns' | 'latency_us' | 'latency_ms'> {
  const { buckets, count } = mergeLatencies(DIRECTIONS.map((direction) => result[direction].completionLatency));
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
  const { job, disks, cost, verification } = result;
  const error = result.error ?? result.forgiven?.first;
  const distinct = (key: 'engine' | 'policy' | 'polling') => [...new Set(disks.map(({ info }) => info[key]))].join('+');
  const infos = new Map(disks.map(({ info }) => [info.target, info]));
  const used = sectionsOf(job)
    .map((section) => [section, measuredIn(result, section)] as const)
    .filter(([, { latency }]) => latency.count > 0);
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
    ...(result.steadyState && { steady_state: steadyStateExtra(result) }),
    ...(verification && {
      verify: {
        checked_blocks: verification.checkedBlocks,
        bad_blocks: verification.badBlocks,
        unwritten_blocks: verification.unwrittenBlocks,
        failures: [...verification.listed],
      },
    }),
    ...Object.fromEntries(used.map(([section, measured]) => [section, qpairDirection(measured, result)])),
  };
}

type GroupBandwidth = (group: number, section: SectionName) => number;

/** Adds up each section of each group only once, since a run may have a thousand entries. */
function groupBandwidths(results: readonly JobResult[]): GroupBandwidth {
  const sums = new Map<string, number>();
  return (group, section) => {
    const key = `${group} ${section}`;
    const sum = sums.get(key) ?? total(results.map((each) => (each.group === group ? bandwidthIn(each, section) : 0)));
    sums.set(key, sum);
    return sum;
  };
}

function sectionsJson(result: JobResult, groupBandwidth: GroupBandwidth, bins: boolean) {
  const { job, flush, group } = result;
  const sections = sectionsOf(job).map((name) => [name, fioDirection(result, name, groupBandwidth(group, name), bins)]);
  const isAsked = job.showsPercentiles.clat || job.showsPercentiles.lat;
  const percents = isAsked || job.conventions.text === 'qpair' ? job.percentiles : [];
  const sync = { total_ios: flush.count, lat_ns: fioLatency(flush, percents, bins && isAsked) };
  const parts = job.unifiedReporting === 'mixed' ? sections : [...sections, ['sync', sync]];
  return Object.fromEntries(parts) as Pick<AnyFioJob, 'mixed'>;
}

function fioJob(result: JobResult, groupBandwidth: GroupBandwidth, bins: boolean): AnyFioJob {
  const { job, cost, error, forgiven } = result;
  const mayForgive = forgiven !== undefined || Object.values(job.forgivenErrors).some((errnos) => errnos.length > 0);
  return {
    jobname: job.name,
    groupid: result.group,
    error: errnoIn(error ?? forgiven?.first),
    eta: 0,
    elapsed: Math.ceil((job.startDelayNs + job.rampNs + result.runtimeNs) / 1e9),
    // fio-plot skips a job that lacks any of these four.
    'job options': { name: job.name, rw: 'read', bs: '4k', iodepth: '1', numjobs: '1', ...job.options },
    ...sectionsJson(result, groupBandwidth, bins),
    job_runtime: Math.round(cost.elapsedNs / 1e6),
    usr_cpu: percentOf(cost.userNs, cost.elapsedNs),
    sys_cpu: percentOf(cost.systemNs, cost.elapsedNs),
    ctx: cost.voluntarySwitches + cost.involuntarySwitches,
    majf: cost.majorFaults,
    minf: cost.minorFaults,
    iodepth_level: sharesOf(DEPTH_CLASSES, result.depths),
    iodepth_submit: sharesOf(BATCH_CLASSES, result.submitSizes),
    iodepth_complete: sharesOf(BATCH_CLASSES, result.reapSizes),
    ...latencyClasses(result),
    ...(mayForgive && { total_err: forgiven?.count ?? 0, first_error: errnoIn(forgiven?.first) }),
    latency_depth: result.latencyDepth,
    latency_target: job.latencyTarget?.latencyNs ?? 0,
    latency_percentile: job.latencyTarget?.percent ?? 100,
    latency_window: Math.round((job.latencyTarget?.windowNs ?? 0) / 1e3),
    ...(job.description !== '' && { desc: job.description }),
    ...(result.steadyState && { steadystate: steadyStateJson(result) }),
    qpair: qpairJob(result),
  };
}

export interface DocumentOptions {
  readonly run: QpairRun;
  readonly globalOptions: Record<string, string>;
  /** As fio's `json+`. */
  readonly bins: boolean;
  readonly disks: FioDiskUse[];
}

/** `results` are the entries to list: apply `groupResults` first. */
export function fioDocument(results: readonly JobResult[], options: DocumentOptions): FioDocument {
  const { run, globalOptions, bins, disks } = options;
  const now = new Date();
  const groupBandwidth = groupBandwidths(results);
  return {
    'fio version': fioVersion(run.version),
    timestamp: Math.floor(now.getTime() / 1000),
    timestamp_ms: now.getTime(),
    time: timeText(now),
    'global options': globalOptions,
    jobs: results.map((result) => fioJob(result, groupBandwidth, bins)),
    ...(disks.length > 0 && { disk_util: disks }),
    qpair: { ...run, warnings: [...new Set(results.flatMap(({ warnings }) => warnings))] },
  };
}

/**
 * Indented, but with each list of numbers on one line. A JSON string holds no raw newline, so none is touched. `colon`
 * follows each key: scripts that search fio's JSON as text expect a space on both sides.
 */
export function formatDocument(document: FioDocument, colon: ': ' | ' : '): string {
  const text = JSON.stringify(document, undefined, 2)
    .replace(/\[\n[\d\s,[\]]*\]/g, (list) => list.replace(/\s+/g, ''))
    .replace(/(\n *"[^"\\]*(?:\\.[^"\\]*)*"): /g, `$1${colon}`);
  return `${text}\n`;
}
