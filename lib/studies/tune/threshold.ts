// Picks a threshold from the rounds of a sweep, and says whether they support it.

import { median } from '../../base/statistics.js';

export interface SweepPoint {
  readonly threshold: number;
  readonly iops: number;
  readonly cpuNsPerIo: number;
  readonly wakeupsPerIo: number;
}

/** A point for each threshold, in rising order. */
export type Sweep = readonly SweepPoint[];

/** A curve has levelled off once it is this near its best. CPU time is the noisier, and flattens more slowly. */
const IOPS_TOLERANCE = 0.05;
const CPU_TOLERANCE = 0.25;
/** Where a curve levels off gently, noise moves a round's pick by one doubling either way. */
const MAX_SCATTER = 4;

export function medianSweep(rounds: readonly Sweep[]): Sweep {
  return rounds[0].map(({ threshold }, index) => {
    const middle = (key: keyof SweepPoint) => median(rounds.map((round) => round[index][key]));
    return { threshold, iops: middle('iops'), cpuNsPerIo: middle('cpuNsPerIo'), wakeupsPerIo: middle('wakeupsPerIo') };
  });
}

/**
 * Picks the lowest threshold at which throughput has levelled off (`plateau`), then raises it for as long as that
 * clearly lowers the CPU time per I/O (`threshold`). In the paper the CPU is the bottleneck, so the two are the same.
 * With a slower drive, throughput is flat from the start, and only the CPU time tells the thresholds apart.
 */
export function pickThreshold(sweep: Sweep): { plateau: number; threshold: number } {
  const bestIops = Math.max(...sweep.map((point) => point.iops));
  const level = sweep.filter((point) => point.iops >= bestIops * (1 - IOPS_TOLERANCE));
  const leastCpuNs = Math.min(...level.map((point) => point.cpuNsPerIo));
  const [cheap] = level.filter((point) => point.cpuNsPerIo <= leastCpuNs * (1 + CPU_TOLERANCE));
  return { plateau: level[0].threshold, threshold: cheap.threshold };
}

/** What each round would pick alone. */
export function picksOf(rounds: readonly Sweep[]): number[] {
  return rounds.map((round) => pickThreshold(round).threshold);
}

/**
 * Why the rounds do not support their pick, or undefined if they do. They are `flat` if it beats no other threshold, by
 * more than a tolerance, in every round. They are `scattered` if their own picks lie far apart.
 */
export function doubtAbout(rounds: readonly Sweep[]): 'flat' | 'scattered' | undefined {
  const { threshold } = pickThreshold(medianSweep(rounds));
  const chosen = rounds[0].findIndex((point) => point.threshold === threshold);
  const loses = (other: number) =>
    rounds.every((round) => round[other].iops < round[chosen].iops * (1 - IOPS_TOLERANCE)) ||
    rounds.every((round) => round[other].cpuNsPerIo > round[chosen].cpuNsPerIo * (1 + CPU_TOLERANCE));
  if (!rounds[0].some((_, other) => loses(other))) return 'flat';
  const picks = [threshold, ...picksOf(rounds)];
  return Math.max(...picks) > MAX_SCATTER * Math.min(...picks) ? 'scattered' : undefined;
}
