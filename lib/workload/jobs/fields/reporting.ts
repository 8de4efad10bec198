// How a job's figures are reported.

import type { OptionSpecs } from '../../../base/input/arguments.js';
import type { JobSettings } from '../settings.js';
import * as value from '../values.js';

export const REPORT_OPTIONS = {
  percentile_list: { value: 'A:B…', help: 'the latency percentiles to report' },
  description: { value: 'TEXT', help: '' },
  significant_figures: { value: 'N', help: '' },
  unified_rw_reporting: { help: '' },
  disk_util: { help: '' },
  clat_percentiles: { help: '' },
  lat_percentiles: { help: '' },
  slat_percentiles: { help: '' },
  bwavgtime: { value: 'MS', help: '' },
  iopsavgtime: { value: 'MS', help: '' },
} as const satisfies OptionSpecs;

const PERCENTILES = [1, 5, 10, 20, 30, 40, 50, 60, 70, 80, 90, 95, 99, 99.5, 99.9, 99.95, 99.99];

/** `Job` has these as fields of its own. */
export interface ReportSettings {
  readonly percentiles: readonly number[];
}

export function readReporting(given: JobSettings, _warnings: string[]): ReportSettings {
  return { percentiles: given.get('percentile_list', value.percentiles) ?? PERCENTILES };
}
