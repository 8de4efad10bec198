// A result of ours or of fio's, reduced to what the page and the gate need. What it did not record is undefined.
import { percentileNs } from '../../base/histogram.js';
import { total } from '../../base/statistics.js';
import type { SteadyStateResult } from '../../workload/results/steady-state.js';
import type { Bin } from '../render/document.js';

/** Latencies in ns, by percent. */
export type Percentiles = ReadonlyMap<number, number>;

/** One direction of one job. */
export interface SavedDirection {
  readonly direction: string;
  readonly ios: number;
  readonly iops: number;
  readonly bytesPerSecond: number;
  readonly runtimeNs: number;
  readonly latency: { readonly meanNs: number; readonly maxNs: number } | undefined;
  readonly percentiles: Percentiles;
  /** In rising order. It is empty for fio's plain JSON. */
  readonly bins: readonly Bin[];
  /** Counted from the time at which each request was due. It is empty unless the job had a rate. */
  readonly duePercentiles: Percentiles;
  readonly series: Rates | undefined;
}

/** Rates per second, one for each interval. */
export interface Rates {
  readonly intervalNs: number;
  readonly iops: readonly number[];
  readonly bytesPerSecond: readonly number[];
}

/** Its `series` is empty for fio's JSON, which also has no latencies unless they are the criterion. */
export interface SavedSteadyState extends Omit<SteadyStateResult, 'warnings'> {
  readonly runtimeNs: number;
}

/** A job with all of its clones. */
export interface SavedJob {
  /** Unique within its result. */
  readonly name: string;
  readonly group: string;
  readonly clones: number;
  readonly error: string | undefined;
  readonly options: ReadonlyMap<string, string>;
  readonly flows: readonly SavedDirection[];
  /** Shares of one core, for the average thread. */
  readonly userShare: number;
  readonly systemShare: number;
  readonly switches: number;
  readonly cpuNsPerIo: number | undefined;
  readonly wakeups: number | undefined;
  /** What the job really ran on: its engine, policy and so on. */
  readonly obtained: ReadonlyMap<string, string>;
  readonly policyStats: unknown;
  /** One for each clone that was judged by itself, or one for a group. There are none without `steadystate`. */
  readonly steadyStates: readonly SavedSteadyState[];
  readonly warnings: readonly string[];
}

export interface SavedResult {
  readonly label: string;
  readonly interrupted: boolean;
  /** The tool, the machine and the drives, as names and values. */
  readonly facts: ReadonlyMap<string, string>;
  /** The words after `qpair`; none for fio. */
  readonly command: readonly string[];
  readonly jobs: readonly SavedJob[];
  readonly warnings: readonly string[];
}

/** The I/Os that a job's switches and wake-ups were for: on a shared queue, those of every job there. */
export function queueIosOf(job: SavedJob, { jobs }: SavedResult): number {
  const shares = (one: SavedJob) => (one.options.get('shared-queue') ?? '0') !== '0' && one.group === job.group;
  const sharers = shares(job) ? jobs.filter(shares) : [job];
  return total(sharers.flatMap((one) => one.flows.map((flow) => flow.ios)));
}

export function iopsOfJob(job: SavedJob): number {
  return total(job.flows.map((flow) => flow.iops));
}

/** As the result recorded it, or else from its histogram. */
export function percentileOf({ percentiles, bins, latency }: SavedDirection, percent: number): number | undefined {
  if (percentiles.has(percent) || latency === undefined) return percentiles.get(percent);
  if (percent === 100) return latency.maxNs;
  return bins.length === 0 ? undefined : percentileOfBins(bins, percent, latency.maxNs);
}

/** The bins are in rising order, and there is at least one. */
export function percentileOfBins(bins: readonly Bin[], percent: number, maxNs = bins[bins.length - 1][0]): number {
  const count = total(bins.map(([, weight]) => weight));
  return percentileNs({ buckets: bins, count, minNs: 0, maxNs, sumNs: 0, sumOfSquares: 0 }, percent);
}
