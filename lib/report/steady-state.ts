// A job's steady state in the outputs of a run: fio's JSON and text, and our own.

import { formatDuration } from '../base/units.js';
import type { JobResult } from '../workload/results/result.js';
import {
  judgeWindow,
  meanRates,
  type SteadyRates,
  type SteadySample,
  samplesInWindow,
} from '../workload/results/steady-criterion.js';
import type { SteadyStateResult } from '../workload/results/steady-state.js';
import { describeRates, describeWindow } from '../workload/results/steady-wording.js';
import { abbreviate, bandwidthText, inBothUnits } from './fio/numbers.js';
import { printable } from './render/table.js';

/** fio's `steadystate` key of a job. */
export interface FioSteadyState {
  readonly ss: string;
  readonly duration: number;
  readonly attained: 0 | 1;
  readonly criterion: string;
  /** These two are floats in fio's document, and all the others are integers. */
  readonly max_deviation: number;
  readonly slope: number;
  readonly data: {
    readonly bw_mean: number;
    readonly iops_mean: number;
    readonly lat_mean?: number;
    readonly lat_ns?: readonly number[];
    readonly iops: readonly number[];
    readonly bw: readonly number[];
  };
}

/** Samples as columns of equal length. */
export interface SteadyColumns {
  readonly end_ms: readonly number[];
  readonly iops: readonly number[];
  readonly bw_bytes: readonly number[];
  readonly lat_ns: readonly number[];
}

/** The `qpair.steady_state` key of a job. */
export interface SteadyStateExtra {
  readonly attained: boolean;
  /** These three are the means over the last window, which are steady figures only if `attained`. */
  readonly iops: number;
  readonly bw_bytes: number;
  readonly lat_ns: number;
  readonly window_ms: number;
  readonly interval_ms: number;
  readonly ramp_ms: number;
  readonly window: SteadyColumns;
  readonly series: SteadyColumns;
}

const percentSign = ({ settings }: SteadyStateResult): string => (settings.isPercent ? '%' : '');

export function steadyStateJson({ steadyState }: JobResult): FioSteadyState | undefined {
  if (steadyState === undefined) return undefined;
  const { settings, window, isAttained } = steadyState;
  const { metric, isSlope, limit } = settings;
  const judgement = judgeWindow(settings, window);
  const mean = meanRates(window);
  // As in fio, zeros fill a window that the job did not.
  const column = (key: keyof SteadyRates) =>
    Array.from({ length: samplesInWindow(settings) }, (_, at) => window.at(at)?.[key] ?? 0);
  return {
    ss: `${metric}${isSlope ? '_slope' : ''}:${limit.toFixed(6)}${percentSign(steadyState)}`,
    duration: Math.ceil(settings.windowNs / 1e9),
    attained: isAttained ? 1 : 0,
    criterion: `${(judgement?.value ?? 0).toFixed(6)}${percentSign(steadyState)}`,
    max_deviation: isSlope ? 0 : (judgement?.deviation ?? 0),
    slope: isSlope ? (judgement?.slope ?? 0) : 0,
    data: {
      bw_mean: Math.floor(mean.bytesPerSecond),
      iops_mean: Math.floor(mean.iops),
      ...(metric === 'lat' ? { lat_mean: Math.floor(mean.latencyNs), lat_ns: column('latencyNs') } : {}),
      iops: column('iops'),
      bw: column('bytesPerSecond'),
    },
  };
}

function columnsOf(samples: readonly SteadySample[]): SteadyColumns {
  return {
    end_ms: samples.map(({ endNs }) => endNs / 1e6),
    iops: samples.map(({ iops }) => Math.round(iops)),
    bw_bytes: samples.map(({ bytesPerSecond }) => Math.round(bytesPerSecond)),
    lat_ns: samples.map(({ latencyNs }) => Math.round(latencyNs)),
  };
}

export function steadyStateExtra({ steadyState }: JobResult): SteadyStateExtra | undefined {
  if (steadyState === undefined) return undefined;
  const { settings, window, series, isAttained } = steadyState;
  const mean = meanRates(window);
  return {
    attained: isAttained,
    iops: mean.iops,
    bw_bytes: Math.round(mean.bytesPerSecond),
    lat_ns: Math.round(mean.latencyNs),
    window_ms: settings.windowNs / 1e6,
    interval_ms: settings.intervalNs / 1e6,
    ramp_ms: settings.rampNs / 1e6,
    window: columnsOf(window),
    series: columnsOf(series),
  };
}

function latencyText(ns: number, figures: number): string {
  const [unitNs, unit] = ns >= 1e7 ? [1e6, 'msec'] : ns >= 1e4 ? [1e3, 'usec'] : [1, 'nsec'];
  return abbreviate(ns / unitNs, figures) + unit;
}

/** The line of fio's normal text, with its newline. It is empty for a job without `steadystate`. */
export function steadyStateFioText({ steadyState, job }: JobResult): string {
  if (steadyState === undefined) return '';
  const { settings, window, isAttained } = steadyState;
  const { iops, bytesPerSecond, latencyNs } = meanRates(window);
  const style = job.numberStyle;
  const value = (judgeWindow(settings, window)?.value ?? 0).toFixed(3);
  const parts = [
    `attained=${isAttained ? 'yes' : 'no'}`,
    `bw=${inBothUnits(style, (each) => bandwidthText(bytesPerSecond, each))}`,
    `iops=${abbreviate(iops, style.figures)}`,
    ...(settings.metric === 'lat' ? [`lat=${latencyText(latencyNs, style.figures)}`] : []),
    `${settings.metric} ${settings.isSlope ? 'slope' : 'mean dev'}=${value}${percentSign(steadyState)}`,
  ];
  return `  steadystate  : ${parts.join(', ')}\n`;
}

/** A paragraph for the text of `qpair bench`, with its last newline. It is empty for a job without `steadystate`. */
export function steadyStateBenchText(name: string, { steadyState, runtimeNs }: JobResult): string {
  if (steadyState === undefined) return '';
  const { settings, window, isAttained } = steadyState;
  const [rates, time] = [describeRates(meanRates(window)), formatDuration(runtimeNs)];
  const lines = isAttained
    ? [
        `Steady state of ${printable(name)}: ${rates}`,
        `  Reached after ${time}: ${describeWindow(settings, window)}.`,
        '  These are the means over that window. The tables cover the whole job, with the way there.',
      ]
    : [
        `Steady state of ${printable(name)}: NOT REACHED in ${time}`,
        `  Not steady, because ${describeWindow(settings, window)}.`,
        ...(window.length > 0 ? [`  Its last samples, which may not last, gave ${rates}.`] : []),
      ];
  return `${lines.join('\n')}\n`;
}
