// Picks the two settings of calibrated interrupts for a drive, as section 5.2 of their paper does: Δ, the gap after a
// completion that ends a burst, and the threshold, the most completions to gather for one interrupt.
import { setImmediate } from 'node:timers/promises';
import { invalid } from '../../base/errors.js';
import { quantile } from '../../base/statistics.js';
import { formatSize } from '../../base/units.js';
import { open } from '../../disk/open.js';
import type { DiskInfo } from '../../disk/types.js';
import { MAX_DELAY_NS, MIN_DELAY_NS } from '../../policies/moderation/choice.js';
import { defineJobs } from '../../workload/jobs/define.js';
import { failureToClose } from '../../workload/plan/closing.js';
import { iopsOf, perIo } from '../../workload/results/result.js';
import { LoadMeter, loadWarnings, type MachineLoad } from '../load.js';
import { alternating } from '../rounds.js';
import { runToEnd, timedReads } from '../timed-jobs.js';
import { type Gaps, measureGaps } from './gaps.js';
import type { Sweep, SweepPoint } from './threshold.js';

export interface TuningPlan {
  readonly target: string;
  readonly depth: number;
  readonly blockBytes: number;
  /** Of each single measurement. */
  readonly runtimeNs: number;
  readonly signal: AbortSignal;
}

export interface Tuning {
  readonly info: DiskInfo;
  readonly gaps: readonly Gaps[];
  /** As measured, whether or not that can be trusted. */
  readonly deltaNs: number;
  readonly rounds: readonly Sweep[];
  readonly load: MachineLoad;
  readonly warnings: readonly string[];
}

/** Δ covers this share of the gaps. */
export const GAP_SHARE = 0.9;
const BATCH = 16;
const ROUNDS = 3;

/** The whole microsecond that covers `GAP_SHARE` of the gaps of every workload. */
export function pickDelta(gaps: readonly Gaps[]): number {
  const widestNs = Math.max(...gaps.map(({ gapsNs }) => quantile(gapsNs, GAP_SHARE)));
  return Math.min(MAX_DELAY_NS, Math.max(MIN_DELAY_NS, Math.ceil(widestNs / 1000) * 1000));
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
    // A failure is reported when the sweep's jobs close the target.
    await failureToClose(disk);
  }
}

async function sweepThresholds(
  plan: TuningPlan,
  deltaNs: number,
  meter: LoadMeter,
): Promise<Pick<Tuning, 'rounds' | 'warnings'>> {
  const thresholds = Array.from({ length: Math.floor(Math.log2(plan.depth)) }, (_, power) => 2 ** power);
  const rounds = Array.from({ length: ROUNDS }, (): SweepPoint[] => []);
  const warnings = new Set<string>();
  for (const [threshold, round] of alternating(thresholds, ROUNDS)) {
    const job = {
      ...timedReads(plan.runtimeNs),
      name: `threshold-${threshold}`,
      bs: plan.blockBytes,
      iodepth: plan.depth,
      policy: `adaptive:delta=${deltaNs}ns,threshold=${threshold}`,
    };
    meter.sample();
    const [result] = await runToEnd(defineJobs([job], plan.target), plan.signal);
    rounds[round][thresholds.indexOf(threshold)] = {
      threshold,
      iops: iopsOf(result),
      cpuNsPerIo: perIo(result, 'cpuNs'),
      wakeupsPerIo: perIo(result, 'wakeups'),
    };
    for (const warning of result.warnings) warnings.add(warning);
  }
  return { rounds, warnings: [...warnings] };
}

/** It only reads, and bypasses the page cache. */
export async function tune(plan: TuningPlan): Promise<Tuning> {
  const meter = new LoadMeter();
  const { info, gaps } = await surveyGaps(plan);
  const deltaNs = pickDelta(gaps);
  const { rounds, warnings } = await sweepThresholds(plan, deltaNs, meter);
  const load = meter.finish();
  return { info, gaps, deltaNs, rounds, load, warnings: [...loadWarnings(load), ...warnings] };
}
