import type { Failure } from '../../base/errors.js';
import { type Latencies, mergeLatencies } from '../../base/histogram.js';
import { total } from '../../base/statistics.js';
import type { DiskInfo, DiskStats } from '../../disk/types.js';
import { type ByDirection, byDirection, DIRECTIONS, type Job } from '../jobs/job.js';
import { mergeSeries, type TimeSeries } from './series.js';
import type { SteadyStateResult } from './steady-state.js';

export interface DirectionResult {
  readonly bytes: number;
  /** The requests that moved fewer bytes than they asked for, as a read at the end of a file does. */
  readonly shortIos: number;
  /** The job's run time, less the time in which verification kept this direction idle. */
  readonly runtimeNs: number;
  /** From just before a request is handed to the disk until the job sees it complete. Its count is that of the I/Os. */
  readonly latency: Latencies;
  /** The part of it until the call that submitted the request returned. It is empty unless the job times submission. */
  readonly submitLatency: Latencies;
  /** The rest of it, which is all of it if submission is not timed. */
  readonly completionLatency: Latencies;
  /** From the time at which the request was due. It is empty unless the direction has a rate. */
  readonly dueLatency: Latencies;
  readonly series: TimeSeries;
}

/** What one queue's thread and its helpers used after the ramp. The jobs of a shared queue all have the same. */
export interface QueueCost {
  readonly elapsedNs: number;
  /** Reads, writes and trims of all the queue's jobs. */
  readonly ios: number;
  /** Of all the threads that worked for the queue. */
  readonly cpuNs: number;
  /**
   * `userNs`, `systemNs` and the counts of context switches and page faults cover only the queue's own thread, as the
   * kernel reports them.
   */
  readonly userNs: number;
  readonly systemNs: number;
  /** The part of `cpuNs` that other threads spent: the thread pool, a side core and io_uring's kernel workers. */
  readonly helperCpuNs: number;
  readonly voluntarySwitches: number;
  readonly involuntarySwitches: number;
  readonly minorFaults: number;
  readonly majorFaults: number;
  readonly wakeups: number;
  readonly systemCalls: number;
  readonly batches: number;
}

export interface BadBlock {
  readonly target: string;
  readonly position: number;
  readonly length: number;
  readonly kind: 'corrupt' | 'stale' | 'misplaced' | 'unwritten';
  readonly detail: string;
}

export interface Verification {
  readonly checkedBlocks: number;
  readonly badBlocks: number;
  /** The blocks past the point at which the job that wrote the others was cut short. They are not bad blocks. */
  readonly unwrittenBlocks: number;
  /** The first `MAX_LISTED_BLOCKS` of the bad blocks, and then of the unwritten ones. */
  readonly listed: readonly BadBlock[];
}

export const MAX_LISTED_BLOCKS = 1000;
/** How many of those a text report lists. */
export const SHOWN_BAD_BLOCKS = 100;

/** The lower ends of the classes of `JobResult.depths`, which are fio's. */
export const DEPTH_CLASSES = ['1', '2', '4', '8', '16', '32', '>=64'] as const;

/** The upper ends of the classes of `JobResult.submitSizes` and `reapSizes`, under fio's names. */
export const BATCH_CLASSES = ['0', '4', '8', '16', '32', '64', '>=64'] as const;

/** What one clone of a job measured, or several that were merged. It is plain data. */
export interface JobResult extends ByDirection<DirectionResult> {
  readonly job: Job;
  /** Its reporting group, from 0. */
  readonly group: number;
  /** Numbers its queue within the run. */
  readonly queue: number;
  /** The kernel's id of the thread that ran it. */
  readonly threadId: number;
  /** In ms since 1970. */
  readonly endedAtMs: number;
  /** How many clones the result stands for, if it was merged from several. */
  readonly merged?: number;
  readonly runtimeNs: number;
  readonly flush: Latencies;
  /** How many requests were issued at each class of depth. */
  readonly depths: readonly number[];
  /** How many times a number of requests in each class were submitted together, and were reaped together. */
  readonly submitSizes: readonly number[];
  readonly reapSizes: readonly number[];
  /** The depth that `latency_target` arrived at, or else the job's own. */
  readonly latencyDepth: number;
  readonly steadyState?: SteadyStateResult | undefined;
  readonly cost: QueueCost;
  /** Each target as the job left it. These `stats` count from `open()`, and so include the ramp. */
  readonly disks: readonly { readonly info: DiskInfo; readonly stats: DiskStats }[];
  readonly verification?: Verification | undefined;
  /** Whether it was ended from outside or by an error, or only made its files. */
  readonly wasStopped: boolean;
  /** The errors that `continue_on_error` or `ignore_error` let the job carry on after. */
  readonly forgiven?: { readonly count: number; readonly first: Failure } | undefined;
  /** What ended the job early, or the first block that failed verification. */
  readonly error?: Failure | undefined;
  readonly warnings: readonly string[];
}

/** I/Os a second, of one direction or of all. */
export function iopsOf(result: JobResult, direction?: DirectionResult): number {
  if (direction !== undefined) return perSecond(direction, direction.latency.count);
  return perSecond(result, total(DIRECTIONS.map((each) => result[each].latency.count)));
}

export function perSecond({ runtimeNs }: JobResult | DirectionResult, amount: number): number {
  return runtimeNs > 0 ? (amount * 1e9) / runtimeNs : 0;
}

/** Such as `perIo(result, 'cpuNs')` and `perIo(result, 'wakeups')`. */
export function perIo({ cost }: JobResult, key: keyof QueueCost): number {
  return cost.ios > 0 ? cost[key] / cost.ios : 0;
}

function mergeCosts(costs: readonly QueueCost[]): QueueCost {
  const sum: Record<keyof QueueCost, number> = { ...costs[0] };
  for (const key of Object.keys(sum) as (keyof QueueCost)[]) sum[key] = total(costs.map((cost) => cost[key]));
  return sum;
}

function mergeVerifications(parts: readonly Verification[]): Verification | undefined {
  if (parts.length === 0) return undefined;
  return {
    checkedBlocks: total(parts.map((part) => part.checkedBlocks)),
    badBlocks: total(parts.map((part) => part.badBlocks)),
    unwrittenBlocks: total(parts.map((part) => part.unwrittenBlocks)),
    listed: parts
      .flatMap((part) => part.listed)
      .sort((a, b) => Number(a.kind === 'unwritten') - Number(b.kind === 'unwritten'))
      .slice(0, MAX_LISTED_BLOCKS),
  };
}

/** The sum of requests that were made side by side, over the longest of their run times. */
export function mergeDirections(parts: readonly DirectionResult[]): DirectionResult {
  return {
    bytes: total(parts.map((part) => part.bytes)),
    shortIos: total(parts.map((part) => part.shortIos)),
    runtimeNs: Math.max(...parts.map((part) => part.runtimeNs)),
    latency: mergeLatencies(parts.map((part) => part.latency)),
    submitLatency: mergeLatencies(parts.map((part) => part.submitLatency)),
    completionLatency: mergeLatencies(parts.map((part) => part.completionLatency)),
    dueLatency: mergeLatencies(parts.map((part) => part.dueLatency)),
    series: mergeSeries(parts.map((part) => part.series)),
  };
}

/** One result for jobs that ran together, under the first one's name. A queue that they shared counts once. */
export function mergeResults(parts: readonly JobResult[]): JobResult {
  const queues = [...new Map(parts.map((part) => [part.queue, part])).values()];
  const forgiven = parts.flatMap((part) => part.forgiven ?? []);
  return {
    ...parts[0],
    ...byDirection((direction) => mergeDirections(parts.map((part) => part[direction]))),
    runtimeNs: Math.max(...parts.map((part) => part.runtimeNs)),
    flush: mergeLatencies(parts.map((part) => part.flush)),
    depths: DEPTH_CLASSES.map((_, index) => total(parts.map((part) => part.depths[index]))),
    submitSizes: BATCH_CLASSES.map((_, index) => total(parts.map((part) => part.submitSizes[index]))),
    reapSizes: BATCH_CLASSES.map((_, index) => total(parts.map((part) => part.reapSizes[index]))),
    endedAtMs: Math.max(...parts.map((part) => part.endedAtMs)),
    merged: total(parts.map((part) => part.merged ?? 1)),
    steadyState: parts.find((part) => part.steadyState !== undefined)?.steadyState,
    forgiven:
      forgiven.length > 0 ? { count: total(forgiven.map(({ count }) => count)), first: forgiven[0].first } : undefined,
    cost: mergeCosts(queues.map((part) => part.cost)),
    disks: parts.flatMap((part) => part.disks),
    verification: mergeVerifications(parts.flatMap((part) => part.verification ?? [])),
    error: parts.find((part) => part.error !== undefined)?.error,
    warnings: [...new Set(parts.flatMap((part) => part.warnings))],
  };
}

/** Applies `group_reporting`: as in fio, a job that has it joins the entry before it, if that is of its group. */
export function groupResults(results: readonly JobResult[]): JobResult[] {
  const entries: JobResult[][] = [];
  for (const result of results) {
    const last = entries.at(-1);
    if (result.job.groupReporting && last?.[0].group === result.group) last.push(result);
    else entries.push([result]);
  }
  return entries.map(mergeResults);
}
