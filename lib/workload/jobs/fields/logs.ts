// Which logs a job writes, and in what form.

import { invalid, show } from '../../../base/errors.js';
import type { OptionSpecs } from '../../../base/input/arguments.js';
import { type Parser, whole } from '../../../base/units.js';
import { fileStem } from '../files.js';
import type { OptionName } from '../options.js';
import type { JobSettings } from '../settings.js';
import * as value from '../values.js';

export const LOG_OPTIONS = {
  write_lat_log: { help: '=PREFIX: log latencies to PREFIX_lat.N.log and PREFIX_clat.N.log' },
  write_bw_log: { help: '=PREFIX: log bandwidth to PREFIX_bw.N.log' },
  write_iops_log: { help: '=PREFIX: log IOPS to PREFIX_iops.N.log' },
  write_hist_log: { help: '=PREFIX: log histograms of latency to PREFIX_clat_hist.N.log' },
  write_iolog: { value: 'FILE', help: 'log each request as it is issued, in a form that fio can replay' },
  log_avg_msec: { value: 'MS', help: 'log one average for each such window, instead of each I/O' },
  log_window_value: { value: 'WHICH', help: "log a window's avg (default), max or both", aliases: ['log_max_value'] },
  log_hist_msec: { value: 'MS', help: 'log one histogram for each such window' },
  log_hist_coarseness: { value: 'N', help: "halve a histogram's 1856 bins this many times, up to 6" },
  log_offset: { help: 'log the position of each I/O' },
  log_prio: { help: 'log the I/O priority in full, and not only whether it is real-time' },
  log_issue_time: { help: 'log when each I/O was issued' },
  log_unix_epoch: { help: 'log times since 1970' },
  log_alternate_epoch: { help: 'log the times of the clock that log_alternate_epoch_clock_id names' },
  log_alternate_epoch_clock_id: { value: 'N', help: '0 is the time of day (default), and 1 is the monotonic clock' },
  per_job_logs: { help: 'give each job its own logs (default 1)' },
  // These three change only how fio keeps its logs in memory.
  log_entries: { value: 'N', help: '' },
  log_compression: { value: 'SIZE', help: '' },
  log_compression_cpus: { value: 'LIST', help: '' },
} as const satisfies OptionSpecs;

/** The flags whose value, if they have one, is the start of a log's file name. */
export const LOG_PREFIX_OPTIONS: readonly string[] = [
  'write_lat_log',
  'write_bw_log',
  'write_iops_log',
  'write_hist_log',
];

/** The logs that have a value for each I/O, or for each window. */
export type LoggedFigure = 'lat' | 'slat' | 'clat' | 'bw' | 'iops';

export interface PrefixedLog {
  /** It follows the prefix in the file's name. */
  readonly kind: LoggedFigure | 'clat_hist';
  readonly prefix: string;
  /** The file is made, as fio makes it, but gets no lines. */
  readonly staysEmpty: boolean;
}

export interface LogSettings {
  readonly prefixed: readonly PrefixedLog[];
  /** The path of `write_iolog`. */
  readonly requests: string | undefined;
  /** One line for each such window; 0 for one line an I/O. */
  readonly averageNs: number;
  readonly windowValue: 'avg' | 'max' | 'both';
  readonly histogramNs: number;
  /** Each bin of a histogram stands for 2 to this power of fio's bins. */
  readonly coarseness: number;
  readonly perJob: boolean;
  readonly offsets: boolean;
  readonly priorities: boolean;
  readonly issueTimes: boolean;
  /** What the times count from: the end of the job's ramp, or the origin of a clock. */
  readonly epoch: 'job' | 'realtime' | 'monotonic';
}

const windowNs: Parser<number> = (text, label) => {
  const lengthNs = value.duration('ms')(text, label);
  if (lengthNs === 0 || lengthNs >= 1e6) return lengthNs;
  throw invalid(`${label} is ${show(text)}, but a log's times are whole milliseconds`, 'give at least 1 ms');
};

const clockName: Parser<LogSettings['epoch']> = (text, label) => {
  if (text === '0' || text === '1') return text === '0' ? 'realtime' : 'monotonic';
  throw invalid(
    `${label} is ${show(text)}, which is a clock that qpair does not read`,
    'give 0 for CLOCK_REALTIME or 1 for CLOCK_MONOTONIC',
  );
};

/** The measurements that fio would not make. `gtod_reduce` turns off all four, and a later option may turn one on. */
function disabledKinds(given: JobSettings): Set<LoggedFigure> {
  const disabled = new Set<LoggedFigure>();
  for (const { name, value: text, label } of given.all()) {
    for (const kind of ['lat', 'slat', 'clat', 'bw'] as const) {
      const isOwn = name.replace(/_measurement$/, '') === `disable_${kind}`;
      if ((isOwn || name === 'gtod_reduce') && value.flag(text, label)) disabled.add(kind);
      else if (isOwn) disabled.delete(kind);
    }
  }
  const isReduced = disabled.has('slat') && disabled.has('clat') && disabled.has('bw');
  return isReduced || given.isOn('gtod_reduce') ? disabled.add('iops') : disabled;
}

function readPrefixed(given: JobSettings, jobName: string, averageNs: number, histogramNs: number): PrefixedLog[] {
  const { timesSubmission, namesFilesBySection } = given.conventions;
  const disabled = timesSubmission ? disabledKinds(given) : new Set<LoggedFigure>(['slat']);
  const stem = namesFilesBySection ? jobName : fileStem(jobName);
  const log = (option: OptionName, kind: PrefixedLog['kind'], staysEmpty: boolean): PrefixedLog[] => {
    const prefix = given.get(option, (text, label) => value.text(text || stem, label));
    return prefix === undefined ? [] : [{ kind, prefix, staysEmpty }];
  };
  const latencies = (['lat', 'slat', 'clat'] as const).filter((kind) => !disabled.has(kind));
  return [
    ...latencies.flatMap((kind) => log('write_lat_log', kind, false)),
    ...log('write_bw_log', 'bw', averageNs === 0 && disabled.has('bw')),
    ...log('write_iops_log', 'iops', averageNs === 0 && disabled.has('iops')),
    ...log('write_hist_log', 'clat_hist', histogramNs === 0 || disabled.has('clat')),
  ];
}

export function readLogs(given: JobSettings, jobName: string, warnings: string[]): LogSettings {
  const averageNs = given.get('log_avg_msec', windowNs) ?? 0;
  const histogramNs = given.get('log_hist_msec', windowNs) ?? 0;
  const windowValue = given.get('log_window_value', value.keyword(['avg', 'max', 'both', '0', '1'])) ?? 'avg';
  const [offsets, issueTimes] = [given.isOn('log_offset'), given.isOn('log_issue_time')];
  const hasEpoch = [given.isOn('log_unix_epoch'), given.isOn('log_alternate_epoch')].includes(true);
  if (issueTimes && !(offsets && given.has('write_lat_log'))) {
    throw given.refuse('log_issue_time', 'which needs write_lat_log and log_offset', 'give both');
  }
  if (given.has('write_hist_log') && histogramNs === 0) {
    warnings.push('the log of write_hist_log stays empty without log_hist_msec');
  }
  if (given.has('write_iolog') && (given.get('numjobs', whole(0)) ?? 1) > 1) {
    warnings.push('the clones mix their lines in the file of write_iolog, and fio can replay only that of one job');
  }
  return {
    prefixed: readPrefixed(given, jobName, averageNs, histogramNs),
    requests: given.get('write_iolog', value.text),
    averageNs,
    windowValue: windowValue === '0' ? 'avg' : windowValue === '1' ? 'max' : windowValue,
    histogramNs,
    coarseness: given.get('log_hist_coarseness', whole(0, 6)) ?? 0,
    perJob: given.isOn('per_job_logs', true),
    offsets,
    priorities: given.isOn('log_prio'),
    issueTimes,
    epoch: hasEpoch ? (given.get('log_alternate_epoch_clock_id', clockName) ?? 'realtime') : 'job',
  };
}
