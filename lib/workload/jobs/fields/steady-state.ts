// When a job has reached a steady state, and so may end.

import { isDeepStrictEqual } from 'node:util';
import { invalid, show } from '../../../base/errors.js';
import type { OptionSpecs } from '../../../base/input/arguments.js';
import { formatDuration, type Parser, parseDuration, parseSize } from '../../../base/units.js';
import type { Job } from '../job.js';
import type { JobSettings } from '../settings.js';
import * as value from '../values.js';

export const STEADY_STATE_OPTIONS = {
  steadystate: {
    value: 'KIND:LIMIT',
    help: 'stop once iops, bw or lat has settled, as in iops:5% or iops_slope:0.1%',
    aliases: ['ss'],
  },
  steadystate_duration: { value: 'TIME', help: 'the window over which that is judged', aliases: ['ss_dur'] },
  steadystate_ramp_time: { value: 'TIME', help: 'run this long before the first window', aliases: ['ss_ramp'] },
  steadystate_check_interval: {
    value: 'TIME',
    help: 'the length of each sample of the window (default 1 s)',
    aliases: ['ss_interval'],
  },
} as const satisfies OptionSpecs;

const METRICS = ['iops', 'bw', 'lat'] as const;
export type SteadyMetric = (typeof METRICS)[number];

/** A task posts its counts every 10 ms, so a shorter sample would say little. */
const MIN_INTERVAL_NS = 50e6;
const MAX_SAMPLES = 100_000;

export interface SteadyCriterion {
  readonly metric: SteadyMetric;
  /** Whether the limit is on the slope from one sample to the next, and not on the distance of each from their mean. */
  readonly isSlope: boolean;
  /** In percent of the window's mean, or else in I/Os a second, bytes a second or ns. */
  readonly limit: number;
  readonly isPercent: boolean;
}

export interface SteadyStateSettings extends SteadyCriterion {
  /** It is a multiple of `intervalNs`. */
  readonly windowNs: number;
  readonly intervalNs: number;
  /** It counts from the end of the job's own ramp. */
  readonly rampNs: number;
}

const decimal: Parser<number> = (text, what) => {
  if (/^(\d{1,20}(\.\d*)?|\.\d+)$/.test(text)) return Number(text);
  throw invalid(`${what} is ${show(text)}, which is not a number`, 'write it like 500 or 0.5%');
};

const ABSOLUTE_LIMITS: Readonly<Record<SteadyMetric, Parser<number>>> = {
  iops: decimal,
  bw: parseSize,
  lat: (text, what) => parseDuration(text, what, 'ns'),
};

/** Reads a text such as `iops_slope:0.1%`. */
export const steadyCriterion: Parser<SteadyCriterion> = (text, label) => {
  const [kind, amount, ...rest] = text.split(':').map((part) => part.trim());
  const name = value.keyword(METRICS.flatMap((metric) => [metric, `${metric}_slope`]))(kind, label);
  if (!amount || rest.length > 0) throw invalid(`${label} is ${show(text)}`, `give one limit, as in ${name}:2%`);
  const metric = name.replace('_slope', '') as SteadyMetric;
  const isPercent = amount.endsWith('%');
  const limit = (isPercent ? decimal : ABSOLUTE_LIMITS[metric])(amount.replace(/\s*%$/, ''), `the limit of ${label}`);
  return { metric, isSlope: name !== metric, limit, isPercent };
};

export function readSteadyState(given: JobSettings, warnings: string[]): SteadyStateSettings | undefined {
  const criterion = given.get('steadystate', steadyCriterion);
  const windowNs = given.get('steadystate_duration', value.duration('s')) ?? 0;
  const rampNs = given.get('steadystate_ramp_time', value.duration('s')) ?? 0;
  const intervalNs = given.get('steadystate_check_interval', value.duration('s')) ?? 1e9;
  if (criterion === undefined || windowNs === 0) {
    if (windowNs > 0) warnings.push('steadystate_duration has no effect without steadystate');
    if (criterion && !given.has('steadystate_duration')) {
      warnings.push('steadystate has no effect without steadystate_duration');
    }
    return undefined;
  }
  if (intervalNs < MIN_INTERVAL_NS) {
    const cure = `give at least ${formatDuration(MIN_INTERVAL_NS)}`;
    throw given.refuse('steadystate_check_interval', 'which is too short to measure a rate', cure);
  }
  const samples = windowNs / intervalNs;
  if (!Number.isInteger(samples) || samples < 2 || samples > MAX_SAMPLES) {
    throw given.refuse(
      'steadystate_duration',
      `which is not 2 to ${MAX_SAMPLES} whole samples of ${formatDuration(intervalNs)}`,
      'change it, or steadystate_check_interval',
    );
  }
  return { ...criterion, windowNs, intervalNs, rampNs };
}

/** Refuses jobs that `group_reporting` joins if their criteria differ, because they are judged as one. */
export function checkSteadyGroups(jobs: readonly Job[]): void {
  for (const [at, job] of jobs.entries()) {
    const before = jobs[at - 1];
    if (at === 0 || !job.groupReporting || job.stonewall || job.newGroup) continue;
    if (isDeepStrictEqual(job.steadyState, before.steadyState)) continue;
    throw invalid(
      `jobs ${show(before.name)} and ${show(job.name)} are reported as one, but their steadystate options differ`,
      'give both the same, or part them with new_group',
    );
  }
}
