// How long a job runs, at what pace, and when it flushes.

import type { OptionSpecs } from '../../../base/input/arguments.js';
import { type Parser, parseSize, whole } from '../../../base/units.js';
import { type Amount, type ByDirection, byDirection } from '../job.js';
import type { OptionName } from '../options.js';
import type { JobSettings } from '../settings.js';
import * as value from '../values.js';

export const TIMING_OPTIONS = {
  io_size: { value: 'SIZE', help: 'how much to move, if not the size of the region', aliases: ['io_limit'] },
  number_ios: { value: 'N', help: 'the most requests in a loop' },
  loops: { value: 'N', help: 'how many times to run' },
  runtime: { value: 'TIME', help: 'stop after this long', aliases: ['timeout'] },
  time_based: { help: 'repeat the workload until the run time is over' },
  ramp_time: { value: 'TIME', help: 'run this long before measuring' },
  startdelay: { value: 'TIME', help: 'wait this long before starting' },
  rate: { value: 'SIZE', help: 'bytes a second, or READ,WRITE,TRIM' },
  rate_iops: { value: 'N', help: 'requests a second, or READ,WRITE,TRIM' },
  rate_process: { value: 'KIND', help: 'linear (the default) or poisson' },
  thinktime: { value: 'TIME', help: 'pause between requests (a bare number is in µs)' },
  thinktime_blocks: { value: 'N', help: 'requests between pauses (default 1)' },
  flow: { value: 'N', help: "the job's weight among those that keep in step" },
  flow_id: { value: 'N', help: 'which jobs keep in step (default 0)' },
  flow_sleep: { value: 'N', help: 'how many µs a job that is ahead waits before it looks again' },
  sync: { help: 'make each write durable' },
  fsync: { value: 'N', help: 'flush after every N writes' },
  fdatasync: { value: 'N', help: 'flush after every N writes' },
  end_fsync: { help: 'flush at the end of each pass' },
  fsync_on_close: { help: 'flush each file when the job is done with it, which is at the end of each pass' },
} as const satisfies OptionSpecs;

/** The jobs that have the same `id` issue requests in proportion to their weights. */
export interface FlowSettings {
  readonly id: number;
  readonly weight: number;
  readonly sleepNs: number;
}

/** `Job` has these as fields of its own. */
export interface TimingSettings {
  readonly ioSize: Amount | undefined;
  /** `maxIos` and `runtimeNs` are Infinity where there is no limit. */
  readonly maxIos: number;
  readonly runtimeNs: number;
  readonly loops: number;
  readonly timeBased: boolean;
  readonly rampNs: number;
  readonly startDelayNs: number;

  /** Limits per second; 0 for none. */
  readonly rateBytes: ByDirection<number>;
  readonly rateIops: ByDirection<number>;
  readonly poisson: boolean;
  readonly thinkNs: number;
  readonly thinkBlocks: number;
  readonly flow: FlowSettings | undefined;

  /** A flush is due whenever the number of writes is a multiple of one of these. */
  readonly flushEvery: readonly number[];
  readonly endFlush: boolean;
  readonly durable: boolean;
}

/** An option that has a number for each direction, where 0 means no limit. */
export function readLimits(given: JobSettings, name: OptionName, parse: Parser<number>): ByDirection<number> {
  const limits = given.get(name, value.perDirection(parse));
  return byDirection((each) => limits?.[each] ?? 0);
}

function readFlow(given: JobSettings): FlowSettings | undefined {
  const [weight, id = 0] = [given.get('flow', whole(0)), given.get('flow_id', whole(0))];
  const sleepNs = given.get('flow_sleep', value.duration('us')) ?? 0;
  return weight ? { id, weight, sleepNs } : undefined;
}

export function readTiming(given: JobSettings, warnings: string[]): TimingSettings {
  const runtimeNs = given.get('runtime', value.duration('s')) || Infinity;
  const timeBased = given.isOn('time_based');
  if (timeBased && runtimeNs === Infinity) warnings.push('time_based has no effect without a runtime');
  const sync = given.get('sync', (text, label) =>
    value.keyword(['0', '1', 'none', 'sync', 'dsync'])(text || '1', label),
  );
  return {
    ioSize: given.get('io_size', value.optionalMultiple),
    maxIos: given.get('number_ios', whole(0)) || Infinity,
    runtimeNs,
    loops: given.get('loops', whole(0)) || 1,
    timeBased: timeBased && runtimeNs < Infinity,
    rampNs: given.get('ramp_time', value.duration('s')) ?? 0,
    startDelayNs: given.get('startdelay', value.duration('s')) ?? 0,
    rateBytes: readLimits(given, 'rate', parseSize),
    rateIops: readLimits(given, 'rate_iops', whole(0)),
    poisson: given.get('rate_process', value.keyword(['linear', 'poisson'])) === 'poisson',
    thinkNs: given.get('thinktime', value.duration('us')) ?? 0,
    thinkBlocks: given.get('thinktime_blocks', whole(1)) ?? 1,
    flow: readFlow(given),
    flushEvery: [given.get('fsync', whole(0)), given.get('fdatasync', whole(0))].flatMap((count) => count || []),
    endFlush: [given.isOn('end_fsync'), given.isOn('fsync_on_close')].includes(true),
    durable: sync !== undefined && sync !== '0' && sync !== 'none',
  };
}
