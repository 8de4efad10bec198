// What `--output-format=json` prints: fio's document, with a `qpair` key at the top and in each job.
import type { PolicyStats } from '../../policies/policy.js';
import type { Direction } from '../../workload/jobs/job.js';
import type { FioSteadyState, SteadyStateExtra } from '../steady-state.js';

/** Rises when a key changes its meaning or goes away. New keys may appear without it. */
export const FORMAT_VERSION = 1;

export interface FioLatency {
  min: number;
  max: number;
  mean: number;
  stddev: number;
  N: number;
  /** With keys such as "99.000000". It is absent when N is 0. */
  percentile?: Record<string, number>;
  /** With `--output-format=json+`: the count of each latency bucket. It is absent when N is 0. */
  bins?: Record<string, number>;
}

export interface FioDirection {
  io_bytes: number;
  io_kbytes: number;
  bw_bytes: number;
  /** In KiB/s, as are the other `bw_` keys but `bw_agg`, which is a percentage of the group's. */
  bw: number;
  iops: number;
  /** In ms. */
  runtime: number;
  total_ios: number;
  short_ios: number;
  drop_ios: number;
  slat_ns: FioLatency;
  clat_ns: FioLatency;
  lat_ns: FioLatency;
  bw_min: number;
  bw_max: number;
  bw_agg: number;
  bw_mean: number;
  bw_dev: number;
  bw_samples: number;
  iops_min: number;
  iops_max: number;
  iops_mean: number;
  iops_stddev: number;
  iops_samples: number;
}

/** What qpair records of a direction and fio does not. */
export interface QpairDirection {
  /** Point i covers the time from i to i + 1 intervals after the ramp. There are at most 600. */
  series: { interval_ms: number; iops: number[]; bw_bytes: number[] };
  /** The buckets that are not empty, in rising order. Each is at most 0.8% wide, and named by its middle. */
  histogram: (readonly [ns: number, count: number])[];
  /** Latency from the time at which each request was due, if the direction has a rate. */
  due_lat_ns?: FioLatency;
}

export interface QpairJob extends Partial<Record<Direction | 'mixed', QpairDirection>> {
  engine: string;
  policy: string;
  polling: string;
  api: string;
  wakeups: number;
  cpu_ns_per_io: number;
  warnings: string[];
  system_calls: number;
  targets: { target: string; size_bytes: number; block_size: number; direct: boolean }[];
  /** The policy's own figures, for the job's first queue. */
  policy_stats: PolicyStats;
  /** Why `error` is not 0. */
  error_message?: string;
  steady_state?: SteadyStateExtra | undefined;
  verify?: {
    checked_blocks: number;
    bad_blocks: number;
    /** The blocks that a write which was cut short never reached. They are not bad. */
    unwritten_blocks: number;
    failures: { target: string; position: number; length: number; kind: string; detail: string }[];
  };
}

export interface FioJob extends Record<Direction, FioDirection> {
  jobname: string;
  groupid: number;
  /** An errno, or 0. If nothing ended the job, it is the first error that the job carried on after. */
  error: number;
  eta: number;
  elapsed: number;
  /** Unlike fio's, it repeats the global options that apply to the job. */
  'job options': Record<string, string>;
  /** All directions together, with `unified_rw_reporting`. */
  mixed?: FioDirection;
  sync: { total_ios: number; lat_ns: FioLatency };
  job_runtime: number;
  usr_cpu: number;
  sys_cpu: number;
  ctx: number;
  majf: number;
  minf: number;
  iodepth_level: Record<string, number>;
  iodepth_submit: Record<string, number>;
  iodepth_complete: Record<string, number>;
  latency_ns: Record<string, number>;
  latency_us: Record<string, number>;
  latency_ms: Record<string, number>;
  /** These two are there if the job may carry on after an error. */
  total_err?: number;
  first_error?: number;
  latency_depth: number;
  /** In ns. */
  latency_target: number;
  latency_percentile: number;
  /** In µs. */
  latency_window: number;
  desc?: string;
  steadystate?: FioSteadyState | undefined;
  qpair: QpairJob;
}

/** A job that may have `unified_rw_reporting=mixed`, and then has `mixed` in place of the directions and the flushes. */
export type AnyFioJob = Omit<FioJob, Direction | 'sync'> & Partial<Pick<FioJob, Direction | 'sync'>>;

/** What the kernel counted for a disk during the run. The ticks and `in_queue` are in ms, and `util` is a percentage. */
export interface FioDiskUse {
  name: string;
  read_ios: number;
  write_ios: number;
  read_merges: number;
  write_merges: number;
  read_ticks: number;
  write_ticks: number;
  in_queue: number;
  util: number;
  /** A stacked disk has the means of those that it is made of, and the highest `util` among them. */
  aggr_read_ios?: number;
  aggr_write_ios?: number;
  aggr_read_merges?: number;
  /** fio spells this one in the singular. */
  aggr_write_merge?: number;
  aggr_read_ticks?: number;
  aggr_write_ticks?: number;
  aggr_in_queue?: number;
  aggr_util?: number;
}

/** The drive under a target. What cannot be found out is absent. */
export interface DriveRecord {
  target: string;
  /** The kernel's name for it, such as nvme0n1. */
  device?: string | undefined;
  model?: string | undefined;
  firmware?: string | undefined;
  scheduler?: string | undefined;
  /** What `--drive-coalescing` set for the run. */
  coalescing?: string | undefined;
  temperature_before_c?: number | undefined;
  temperature_after_c?: number | undefined;
}

/** What is needed to repeat a run. */
export interface QpairRun {
  format: number;
  version: string;
  /** The words after `qpair`. */
  command: string[];
  interrupted: boolean;
  system: { kernel: string; arch: string; cpu: string; cpus: number; memory_bytes: number; node: string };
  drives: DriveRecord[];
}

export interface RunRemarks {
  /** Those of all the jobs, each once. */
  warnings: string[];
  /** What the gate found, where standard error must stay empty. */
  gate?: string[] | undefined;
  /** Marks a report of `--status-interval`, which a later one supersedes. */
  interim?: true;
}

export interface FioDocument {
  'fio version': string;
  timestamp: number;
  timestamp_ms: number;
  time: string;
  'global options': Record<string, string>;
  jobs: FioJob[] | AnyFioJob[];
  disk_util?: FioDiskUse[];
  qpair: QpairRun & RunRemarks;
}
