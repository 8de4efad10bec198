// Which logs a job writes, and in what form.

import type { OptionSpecs } from '../../../base/input/arguments.js';
import { fileStem } from '../files.js';
import type { OptionName } from '../options.js';
import type { JobSettings } from '../settings.js';
import * as value from '../values.js';

export const LOG_OPTIONS = {
  write_lat_log: { help: '=PREFIX: log latencies to PREFIX_lat.N.log and PREFIX_clat.N.log' },
  write_bw_log: { help: '=PREFIX: log bandwidth to PREFIX_bw.N.log' },
  write_iops_log: { help: '=PREFIX: log IOPS to PREFIX_iops.N.log' },
  log_avg_msec: { value: 'MS', help: 'log one average for each such interval, instead of each I/O' },
  log_offset: { help: 'log the position of each I/O' },
  log_unix_epoch: { help: 'log times since 1970' },
  per_job_logs: { help: 'give each job its own logs (default 1)' },
  log_entries: { value: 'N', help: '' },
} as const satisfies OptionSpecs;

/** The flags whose value, if they have one, is the start of a log's file name. */
export const LOG_PREFIX_OPTIONS: readonly string[] = ['write_lat_log', 'write_bw_log', 'write_iops_log'];

export interface LogSettings {
  /** The start of each log's file name; undefined for no such log. */
  readonly latency: string | undefined;
  readonly bandwidth: string | undefined;
  readonly iops: string | undefined;
  /** One line for each such interval; 0 for one line an I/O. */
  readonly averageNs: number;
  readonly perJob: boolean;
  readonly offsets: boolean;
  readonly unixEpoch: boolean;
}

export function readLogs(given: JobSettings, jobName: string, _warnings: string[]): LogSettings {
  const prefix = (name: OptionName) => given.get(name, (text, label) => value.text(text, label) || fileStem(jobName));
  return {
    latency: prefix('write_lat_log'),
    bandwidth: prefix('write_bw_log'),
    iops: prefix('write_iops_log'),
    averageNs: given.get('log_avg_msec', value.duration('ms')) ?? 0,
    perJob: given.isOn('per_job_logs', true),
    offsets: given.isOn('log_offset'),
    unixEpoch: given.isOn('log_unix_epoch'),
  };
}
