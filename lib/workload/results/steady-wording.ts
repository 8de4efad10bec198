// The words for a steady state, which the warning, the text and the page share.

import { show } from '../../base/errors.js';
import { formatCount, formatDuration, formatSize } from '../../base/units.js';
import type { SteadyStateSettings } from '../jobs/fields/steady-state.js';
import { judgeWindow, type SteadyRates, samplesInWindow } from './steady-criterion.js';

export const METRIC_NAMES = { iops: 'IOPS', bw: 'bandwidth', lat: 'latency' } as const;

const FORMATS = { iops: formatCount, bw: (bytes: number) => `${formatSize(bytes)}/s`, lat: formatDuration } as const;

/** A limit, or what is held against it. */
export function formatAgainstLimit({ metric, isPercent }: SteadyStateSettings, amount: number): string {
  return isPercent ? `${Number(amount.toPrecision(3))}%` : FORMATS[metric](amount);
}

/** fio's JSON may have no latency, which is then left out. */
export function describeRates({ iops, bytesPerSecond, latencyNs }: SteadyRates): string {
  const latency = latencyNs > 0 ? `, with a mean latency of ${formatDuration(latencyNs)}` : '';
  return `${formatCount(iops)} IOPS and ${FORMATS.bw(bytesPerSecond)}${latency}`;
}

/** Says how the last window compares with the criterion, as a clause. */
export function describeWindow(settings: SteadyStateSettings, window: readonly SteadyRates[]): string {
  const judgement = judgeWindow(settings, window);
  const [length, interval] = [settings.windowNs, settings.intervalNs].map(formatDuration);
  if (judgement === undefined) {
    return `it ended with ${window.length} of the ${samplesInWindow(settings)} samples that a window of ${length} needs`;
  }
  if (judgement.hasStall) return `in the last ${length} there was a sample of ${interval} with no I/O`;
  const amount = formatAgainstLimit(settings, Math.abs(judgement.value));
  const found = settings.isSlope
    ? `${judgement.slope < 0 ? 'fell' : 'rose'} by ${amount} every ${interval}`
    : `strayed from the mean by up to ${amount}`;
  const limit = formatAgainstLimit(settings, settings.limit);
  return `in the last ${length} its ${METRIC_NAMES[settings.metric]} ${found}, and the limit is ${limit}`;
}

/** These words mark the warning of a job that did not settle. */
export const NEVER_STEADY = 'never reached a steady state';

export function unsteadyWarning(name: string, settings: SteadyStateSettings, window: readonly SteadyRates[]): string {
  const cure = window.length < samplesInWindow(settings) ? 'use time_based with a longer runtime' : 'run it for longer';
  return `job ${show(name)} ${NEVER_STEADY}: ${describeWindow(settings, window)}; ${cure}`;
}
