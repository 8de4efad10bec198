// A report has a section for each direction of a job, for their sum, or for both.

import { total } from '../../base/statistics.js';
import { formatDuration } from '../../base/units.js';
import { DIRECTIONS, type Direction, type Job } from '../../workload/jobs/job.js';
import { type DirectionResult, type JobResult, mergeDirections } from '../../workload/results/result.js';
import { ratesOf, type TimeSeries } from '../../workload/results/series.js';

export type SectionName = Direction | 'mixed';
type SampledRate = keyof Job['sampleNs'];

/** The default of `bwavgtime` and `iopsavgtime` in fio. */
export const FIO_SAMPLE_NS = 500e6;

export function sectionsOf({ unifiedReporting }: Job): SectionName[] {
  if (unifiedReporting === 'mixed') return ['mixed'];
  return unifiedReporting === 'both' ? [...DIRECTIONS, 'mixed'] : [...DIRECTIONS];
}

export function measuredIn(result: JobResult, section: SectionName): DirectionResult {
  if (section !== 'mixed') return result[section];
  const sum = mergeDirections(DIRECTIONS.map((direction) => result[direction]));
  return { ...sum, runtimeNs: sum.runtimeNs > 0 ? result.runtimeNs : 0 };
}

/** The whole number of a series' intervals that is nearest to a length. */
function intervalsIn(lengthNs: number, { intervalNs }: TimeSeries): number {
  return Math.max(1, Math.round(lengthNs / intervalNs));
}

/** The rates a second from which a report takes its minimum, maximum and deviation. */
export function samplesOf({ job, runtimeNs }: JobResult, series: TimeSeries, kind: SampledRate): number[] {
  const wantedNs = job.sampleNs[kind] ?? (job.conventions.text === 'fio' ? FIO_SAMPLE_NS : undefined);
  if (wantedNs === undefined || series[kind].length === 0) return ratesOf(series, kind, runtimeNs);
  const intervals = intervalsIn(wantedNs, series);
  const lengthNs = intervals * series.intervalNs;
  // As in fio, only a sample that has run its whole length counts.
  const samples = Array.from(
    { length: Math.floor(runtimeNs / lengthNs) },
    (_, at) => (total(series[kind].slice(at * intervals, (at + 1) * intervals)) * 1e9) / lengthNs,
  );
  if (job.verify === 'off') return samples;
  // A job that verifies writes and reads in turns, and a direction that waits for its turn has not stalled.
  const isBusy = (sample: number) => sample > 0;
  return samples.slice(Math.max(0, samples.findIndex(isBusy)), samples.findLastIndex(isBusy) + 1);
}

/** Says where the series could not give samples of the length that a job asked for. */
export function samplingWarnings(result: JobResult): string[] {
  const used = DIRECTIONS.map((direction) => result[direction].series).filter(({ ios }) => ios.length > 0);
  const options = [['bwavgtime', 'bytes'] as const, ['iopsavgtime', 'ios'] as const];
  return options.flatMap(([option, kind]) => {
    const wantedNs = result.job.sampleNs[kind];
    if (wantedNs === undefined || used.length === 0) return [];
    const [series] = used;
    const lengthNs = intervalsIn(wantedNs, series) * series.intervalNs;
    if (lengthNs === wantedNs) return [];
    const [wanted, step, length] = [wantedNs, series.intervalNs, lengthNs].map(formatDuration);
    return `${option} is ${wanted}, but this run was sampled every ${step}, so it was taken as ${length}; use log_avg_msec with a log for other lengths`;
  });
}
