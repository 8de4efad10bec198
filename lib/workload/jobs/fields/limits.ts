// What a job holds its target to, and which failures it carries on after.

import { errnoOf, invalid, show } from '../../../base/errors.js';
import type { OptionSpecs } from '../../../base/input/arguments.js';
import { type Parser, parseSize, whole } from '../../../base/units.js';
import type { ByDirection } from '../job.js';
import type { JobSettings } from '../settings.js';
import * as value from '../values.js';
import { readLimits } from './timing.js';

export const LIMIT_OPTIONS = {
  max_latency: { value: 'TIME', help: 'fail if a request takes longer (a bare number is in µs), or READ,WRITE,TRIM' },
  latency_target: {
    value: 'TIME',
    help: 'find the greatest depth that keeps to this latency (a bare number is in µs)',
  },
  latency_window: { value: 'TIME', help: 'how long each depth is tried (a bare number is in µs)' },
  latency_percentile: { value: 'P', help: 'the percentage of requests that must keep to the target (default 100)' },
  latency_run: { help: 'go on adjusting the depth until the job ends' },
  rate_min: { value: 'SIZE', help: 'fail below this many bytes a second, or READ,WRITE,TRIM', aliases: ['ratemin'] },
  rate_iops_min: { value: 'N', help: 'fail below this many requests a second, or READ,WRITE,TRIM' },
  rate_cycle: { value: 'MS', help: 'the time over which those two are judged (default 1000)', aliases: ['ratecycle'] },
  continue_on_error: { value: 'KIND', help: 'count errors and carry on: none, read, write, io, verify or all' },
  ignore_error: { value: 'READ,WRITE,VERIFY', help: 'the errors to carry on after, such as EIO:ENOSPC' },
} as const satisfies OptionSpecs;

const ERROR_KINDS = ['read', 'write', 'verify'] as const;
export type ErrorKind = (typeof ERROR_KINDS)[number];
const CONTINUES = { none: [], '0': [], read: ['read'], write: ['write'], io: ['read', 'write'], verify: ['verify'] };
/** As in fio, these are the errors that `continue_on_error` forgives unless `ignore_error` names others. */
const FORGIVEN = 'EIO:EILSEQ';

export interface LatencyTarget {
  readonly latencyNs: number;
  readonly windowNs: number;
  readonly percent: number;
  /** The search goes on for as long as the job runs. Otherwise the job ends after one window at the best depth. */
  readonly keepsAdjusting: boolean;
}

/** `Job` has these as fields of its own. In those that are by direction, 0 means no limit. */
export interface LimitSettings {
  readonly maxLatencyNs: ByDirection<number>;
  readonly latencyTarget: LatencyTarget | undefined;
  readonly minRateBytes: ByDirection<number>;
  readonly minRateIops: ByDirection<number>;
  readonly rateCycleNs: number;
  /** The errnos that are counted and do not end the job. Those of trims and flushes go with the writes. */
  readonly forgivenErrors: Readonly<Record<ErrorKind, readonly number[]>>;
}

const errnos: Parser<number[]> = (text, label) =>
  text.split(':').map((name) => {
    const errno = /^\s*\d+\s*$/.test(name) ? Number(name) : errnoOf(name.trim().toUpperCase());
    if (errno === undefined) throw invalid(`${label} has ${show(name)}`, "give an error's name or number, such as EIO");
    return errno;
  });

const errnoLists: Parser<(number[] | undefined)[]> = (text, label) => {
  const lists = text.split(',');
  if (lists.length > ERROR_KINDS.length) throw invalid(`${label} is ${show(text)}`, 'write it as READ,WRITE,VERIFY');
  return lists.map((list) => (list.trim() === '' ? undefined : errnos(list, label)));
};

function readForgiven(given: JobSettings): LimitSettings['forgivenErrors'] {
  const choices = ['none', '0', 'read', 'write', 'io', 'verify', 'all', '1'] as const;
  const choice = given.get('continue_on_error', value.keyword(choices)) ?? 'none';
  const kinds: readonly string[] = choice === 'all' || choice === '1' ? ERROR_KINDS : CONTINUES[choice];
  const lists = given.get('ignore_error', errnoLists);
  const [read, write, verify] = ERROR_KINDS.map(
    (kind, at) => lists?.[at] ?? (kinds.includes(kind) ? errnos(FORGIVEN, kind) : []),
  );
  return { read, write, verify };
}

function readLatencyTarget(given: JobSettings): LatencyTarget | undefined {
  const latencyNs = given.get('latency_target', value.duration('us'));
  const windowNs = given.get('latency_window', value.duration('us')) ?? 0;
  const [percent, extra] = given.get('latency_percentile', value.percentiles) ?? [100];
  if (extra !== undefined) throw given.refuse('latency_percentile', 'which is several', 'give one');
  const keepsAdjusting = given.isOn('latency_run');
  return latencyNs ? { latencyNs, windowNs, percent, keepsAdjusting } : undefined;
}

export function readLimitSettings(given: JobSettings): LimitSettings {
  return {
    maxLatencyNs: readLimits(given, 'max_latency', value.duration('us')),
    latencyTarget: readLatencyTarget(given),
    minRateBytes: readLimits(given, 'rate_min', parseSize),
    minRateIops: readLimits(given, 'rate_iops_min', whole(0)),
    rateCycleNs: given.get('rate_cycle', value.duration('ms')) || 1e9,
    forgivenErrors: readForgiven(given),
  };
}
