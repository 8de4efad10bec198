// Judges whether a window of samples is steady. Nothing here has a clock or any state.

import { total } from '../../base/statistics.js';
import type { SteadyMetric, SteadyStateSettings } from '../jobs/fields/steady-state.js';

export interface SteadyRates {
  /** Of all directions together. */
  readonly iops: number;
  readonly bytesPerSecond: number;
  /** The mean latency, which is 0 if no I/O completed. */
  readonly latencyNs: number;
}

/** One interval of a job. */
export interface SteadySample extends SteadyRates {
  /** It counts from the end of the job's ramp. */
  readonly endNs: number;
}

export const METRIC_KEYS = {
  iops: 'iops',
  bw: 'bytesPerSecond',
  lat: 'latencyNs',
} as const satisfies Record<SteadyMetric, keyof SteadyRates>;

/** The figures of a full window, in the unit of the criterion's metric. */
export interface WindowJudgement {
  readonly mean: number;
  /** The greatest distance of a sample from the mean. */
  readonly deviation: number;
  /** The change of the least-squares line from one sample to the next. */
  readonly slope: number;
  /** What is held against the limit: the deviation or the slope, in percent of the mean if the limit is. */
  readonly value: number;
  /** Whether a sample has no I/O. Such a window is never steady, however flat it is. */
  readonly hasStall: boolean;
  readonly isSteady: boolean;
}

export const samplesInWindow = ({ windowNs, intervalNs }: SteadyStateSettings): number =>
  Math.round(windowNs / intervalNs);

/** The mean of no samples is 0. */
export function meanRates(samples: readonly SteadyRates[]): SteadyRates {
  const mean = (key: keyof SteadyRates) => total(samples.map((sample) => sample[key])) / (samples.length || 1);
  return { iops: mean('iops'), bytesPerSecond: mean('bytesPerSecond'), latencyNs: mean('latencyNs') };
}

/** Returns undefined for a window that is not full. */
export function judgeWindow(
  settings: SteadyStateSettings,
  window: readonly SteadyRates[],
): WindowJudgement | undefined {
  if (window.length === 0 || window.length < samplesInWindow(settings)) return undefined;
  const values = window.map((sample) => sample[METRIC_KEYS[settings.metric]]);
  const mean = total(values) / values.length;
  const deviation = values.reduce((most, each) => Math.max(most, Math.abs(each - mean)), 0);
  const middle = (values.length - 1) / 2;
  const spread = total(values.map((_, at) => (at - middle) ** 2));
  const slope = total(values.map((each, at) => (at - middle) * (each - mean))) / (spread || 1);
  const amount = settings.isSlope ? slope : deviation;
  const value = settings.isPercent ? (100 * amount) / (mean || 1) : amount;
  const hasStall = window.some(({ iops }) => iops === 0);
  return { mean, deviation, slope, value, hasStall, isSteady: !hasStall && Math.abs(value) < settings.limit };
}

/**
 * How far from the mean the criterion lets a window stray. That holds for each sample or, with a limit on the slope,
 * for the two ends of the least-squares line.
 */
export function allowedDistance(settings: SteadyStateSettings, mean: number): number {
  const limit = settings.isPercent ? (mean * settings.limit) / 100 : settings.limit;
  return settings.isSlope ? (limit * (samplesInWindow(settings) - 1)) / 2 : limit;
}
