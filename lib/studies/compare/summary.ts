// The keys here are those of `qpair compare --output-format=json`.

import { type Latencies, meanNs, mergeLatencies, percentileNs } from '../../base/histogram.js';
import { median, total } from '../../base/statistics.js';
import type { PolicyName } from '../../policies/index.js';
import type { PolicyStats } from '../../policies/policy.js';
import { iopsOf, type JobResult, perIo } from '../../workload/results/result.js';
import type { CannotTell } from '../load.js';
import { clearlyHigher, type Spread, spreadOf } from './noise.js';

/** What one policy did in one round. Latency is the first job's, and the rest is the whole queue's. */
export interface Round {
  readonly mean_ns: number;
  readonly p50_ns: number;
  readonly p99_ns: number;
  readonly iops: number;
  readonly cpu_ns_per_io: number;
  /** Of one core. */
  readonly cpu_share: number;
  readonly wakeups_per_io: number;
}

export interface PolicySummary extends Record<keyof Round, Spread> {
  readonly policy: string;
  readonly engine: string;
  readonly polling: string;
  readonly rounds: readonly Round[];
  /** Of the background job of the mixed workload. */
  readonly background_mean_ns: Spread | null;
  /** Of all rounds together. */
  readonly histogram: Latencies['buckets'];
  /** Of the last round. */
  readonly policy_stats: PolicyStats;
  readonly warnings: readonly string[];
}

export interface Recommendation {
  /** Where qpair cannot tell, it is the default policy if that is in the tie, and otherwise the lowest median. */
  readonly policy: string;
  /** The policies that the rounds cannot tell from it. */
  readonly within_noise: readonly string[];
  readonly cannot_tell: CannotTell;
}

/** A figure by which policies are ranked. */
export type Criterion = 'mean_ns' | 'cpu_ns_per_io';
type Contender = Pick<PolicySummary, 'policy' | 'rounds'>;

/** What `open()` uses when it is given no policy. */
const DEFAULT_POLICY: PolicyName = 'interrupt';

const latencyOf = ({ read, write, trim }: JobResult) => mergeLatencies([read.latency, write.latency, trim.latency]);

function roundOf(results: readonly JobResult[]): Round {
  const [first] = results;
  const latency = latencyOf(first);
  return {
    mean_ns: meanNs(latency),
    p50_ns: percentileNs(latency, 50),
    p99_ns: percentileNs(latency, 99),
    iops: total(results.map((result) => iopsOf(result))),
    cpu_ns_per_io: perIo(first, 'cpuNs'),
    cpu_share: first.cost.cpuNs / first.cost.elapsedNs,
    wakeups_per_io: perIo(first, 'wakeups'),
  };
}

export function summarize(policy: string, runs: readonly (readonly JobResult[])[]): PolicySummary {
  const rounds = runs.map(roundOf);
  const spread = (key: keyof Round) => spreadOf(rounds.map((round) => round[key]));
  const [{ info, stats }] = runs[runs.length - 1][0].disks;
  return {
    policy,
    engine: info.engine,
    polling: info.polling,
    mean_ns: spread('mean_ns'),
    p50_ns: spread('p50_ns'),
    p99_ns: spread('p99_ns'),
    iops: spread('iops'),
    cpu_ns_per_io: spread('cpu_ns_per_io'),
    cpu_share: spread('cpu_share'),
    wakeups_per_io: spread('wakeups_per_io'),
    background_mean_ns: runs[0].length > 1 ? spreadOf(runs.map((run) => meanNs(latencyOf(run[1])))) : null,
    rounds,
    histogram: mergeLatencies(runs.map((run) => latencyOf(run[0]))).buckets,
    policy_stats: stats.policy,
    warnings: [...new Set(runs.flat().flatMap((result) => result.warnings))],
  };
}

const valuesOf = ({ rounds }: Contender, key: Criterion) => rounds.map((round) => round[key]);

function ranked<T extends Contender>(contenders: readonly T[], key: Criterion): T[] {
  return contenders.toSorted((a, b) => median(valuesOf(a, key)) - median(valuesOf(b, key)));
}

/** The policy with the lowest median of a figure, and then those that the rounds cannot tell from it. */
export function leadersOf<T extends Contender>(contenders: readonly T[], key: Criterion): T[] {
  const [best, ...others] = ranked(contenders, key);
  return [best, ...others.filter((other) => !clearlyHigher(valuesOf(other, key), valuesOf(best, key)))];
}

/** Rivals for the CPU slow some policies more than others, so on a `busy` machine even a steady lead proves nothing. */
export function recommend(contenders: readonly Contender[], key: Criterion, busy: boolean): Recommendation {
  const names = (busy ? ranked(contenders, key) : leadersOf(contenders, key)).map(({ policy }) => policy);
  const policy = names.includes(DEFAULT_POLICY) ? DEFAULT_POLICY : names[0];
  const tied = names.filter((name) => name !== policy);
  return { policy, within_noise: tied, cannot_tell: busy ? 'busy' : tied.length > 0 ? 'tie' : null };
}
