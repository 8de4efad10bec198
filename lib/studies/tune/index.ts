// Picks the two settings of calibrated interrupts for a drive, as section 5.2 of their paper does: Δ, the gap after a
// completion that ends a burst, and the threshold, the most completions to gather for one interrupt.
import { setImmediate } from 'node:timers/promises';
import { invalid } from '../../base/errors.js';
import { median, quantile } from '../../base/statistics.js';
import { formatSize } from '../../base/units.js';
import { open } from '../../disk/open.js';
import type { DiskInfo } from '../../disk/types.js';
import { MAX_DELAY_NS, MIN_DELAY_NS } from '../../policies/moderation/choice.js';
import { defineJobs } from '../../workload/jobs/define.js';
import { iopsOf, type JobResult, perIo } from '../../workload/results/result.js';
import { alternating } from '../rounds.js';
import { runToEnd, timedReads } from '../timed-jobs.js';
import type { Gaps } from './gaps.js';
import { measureGaps } from './gaps.js';

export interface TuningPlan {
  readonly target: string;
  readonly depth: number;
  readonly blockBytes: number;
  /** Of each single measurement. */
  readonly runtimeNs: number;
  readonly signal: AbortSignal;
}

export interface SweepPoint {
  readonly threshold: number;
  readonly iops: number;
  readonly cpuNsPerIo: number;
  readonly wakeupsPerIo: number;
}

export interface Tuning {
  readonly info: DiskInfo;
  readonly gaps: readonly Gaps[];
  readonly deltaNs: number;
  readonly sweep: readonly SweepPoint[];
  /** Where throughput levels off. */
  readonly plateau: number;
  readonly threshold: number;
  readonly warnings: readonly string[];
}

/** Δ covers this share of the gaps. */
export const GAP_SHARE = 0.9;
const BATCH = 16;
const BUSY_SHARE = 0.1;
const BUSY_WARNING = 'other programs took the CPU during the measurement; tune again on an idle machine';
const ROUNDS = 3;
/** A curve has levelled off once it is this near its best. CPU time is the noisier, and flattens more slowly. */
const IOPS_TOLERANCE = 0.05;
const CPU_TOLERANCE = 0.25;

/** The whole microsecond that covers `GAP_SHARE` of the gaps of every workload. */
export function pickDelta(gaps: readonly Gaps[]): number {
  const widestNs = Math.max(...gaps.map(({ gapsNs }) => quantile(gapsNs, GAP_SHARE)));
  return Math.min(MAX_DELAY_NS, Math.max(MIN_DELAY_NS, Math.ceil(widestNs / 1000) * 1000));
}

/**
 * Picks the lowest threshold at which throughput has levelled off (`plateau`), then raises it for as long as that
 * clearly lowers the CPU time per I/O (`threshold`). In the paper the CPU is the bottleneck, so the two are the same.
 * With a slower drive, throughput is flat from the start, and only the CPU time tells the thresholds apart.
 */
export function pickThreshold(sweep: readonly SweepPoint[]): Pick<Tuning, 'plateau' | 'threshold'> {
  const bestIops = Math.max(...sweep.map((point) => point.iops));
  const level = sweep.filter((point) => point.iops >= bestIops * (1 - IOPS_TOLERANCE));
  const leastCpuNs = Math.min(...level.map((point) => point.cpuNsPerIo));
  const [cheap] = level.filter((point) => point.cpuNsPerIo <= leastCpuNs * (1 + CPU_TOLERANCE));
  return { plateau: level[0].threshold, threshold: cheap.threshold };
}

async function surveyGaps(plan: TuningPlan): Promise<Pick<Tuning, 'info' | 'gaps'>> {
  const disk = await open(plan.target, { depth: plan.depth, policy: 'poll' });
  try {
    const { size, blockSize, direct } = disk.info;
    if (size < plan.blockBytes) {
      throw invalid(`${plan.target} holds ${formatSize(size)}, less than one read`, 'name a drive or a larger file');
    }
    if (direct && plan.blockBytes % blockSize !== 0) {
      throw invalid(`--bs is ${plan.blockBytes}`, `give a multiple of the ${blockSize}-byte block of ${plan.target}`);
    }
    const gaps: Gaps[] = [];
    for (const batch of [1, Math.min(BATCH, plan.depth >> 1)]) {
      gaps.push(measureGaps(disk, plan.blockBytes, plan.runtimeNs, batch));
      await setImmediate();
      plan.signal.throwIfAborted();
    }
    return { info: disk.info, gaps };
  } finally {
    await disk.close();
  }
}

async function sweepThresholds(plan: TuningPlan, deltaNs: number): Promise<Pick<Tuning, 'sweep' | 'warnings'>> {
  const thresholds = Array.from({ length: Math.floor(Math.log2(plan.depth)) }, (_, power) => 2 ** power);
  const runs = thresholds.map((): JobResult[] => []);
  for (const [threshold] of alternating(thresholds, ROUNDS)) {
    const job = {
      ...timedReads(plan.runtimeNs),
      name: `threshold-${threshold}`,
      bs: plan.blockBytes,
      iodepth: plan.depth,
      policy: `adaptive:delta=${deltaNs}ns,threshold=${threshold}`,
    };
    runs[thresholds.indexOf(threshold)].push(...(await runToEnd(defineJobs([job], plan.target), plan.signal)));
  }
  const sweep = runs.map((results, index) => {
    return {
      threshold: thresholds[index],
      iops: median(results.map((result) => iopsOf(result))),
      cpuNsPerIo: median(results.map((result) => perIo(result, 'cpuNs'))),
      wakeupsPerIo: median(results.map((result) => perIo(result, 'wakeups'))),
    };
  });
  return { sweep, warnings: [...new Set(runs.flat().flatMap((result) => result.warnings))] };
}

/** It only reads. */
export async function tune(plan: TuningPlan): Promise<Tuning> {
  const { info, gaps } = await surveyGaps(plan);
  const deltaNs = pickDelta(gaps);
  const { sweep, warnings } = await sweepThresholds(plan, deltaNs);
  const busy = gaps.some(({ lostShare }) => lostShare > BUSY_SHARE) ? [BUSY_WARNING] : [];
  return { info, gaps, deltaNs, sweep, ...pickThreshold(sweep), warnings: [...warnings, ...busy] };
}
