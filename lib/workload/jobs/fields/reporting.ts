// How a job's figures are reported.

import type { OptionSpecs } from '../../../base/input/arguments.js';
import { type Parser, whole } from '../../../base/units.js';
import type { JobSettings } from '../settings.js';
import * as value from '../values.js';

const UNIFIED_WORDS = ['none', 'mixed', 'both'] as const;

export const REPORT_OPTIONS = {
  percentile_list: { value: 'A:B…', help: 'the latency percentiles to report' },
  description: { value: 'TEXT', help: '' },
  significant_figures: { value: 'N', help: '' },
  unit_base: { value: 'N', help: '' },
  unified_rw_reporting: { value: 'HOW', help: 'mixed reports the sum of the directions, and both adds it to them' },
  disk_util: { help: '' },
  clat_percentiles: { help: '' },
  lat_percentiles: { help: '' },
  slat_percentiles: { help: '' },
  bwavgtime: { value: 'MS', help: '' },
  iopsavgtime: { value: 'MS', help: '' },
} as const satisfies OptionSpecs;

const PERCENTILES = [1, 5, 10, 20, 30, 40, 50, 60, 70, 80, 90, 95, 99, 99.5, 99.9, 99.95, 99.99];
/** The most decimals of a percentile that fio's JSON can tell apart. */
const MAX_DECIMALS = 6;

/** fio's names for submission latency, completion latency and their sum. */
export type LatencyPart = 'slat' | 'clat' | 'lat';

/** How fio's text writes a number. */
export interface NumberStyle {
  readonly figures: number;
  /** Whether sizes are first given in powers of 1024, and then of 1000. */
  readonly isBinary: boolean;
  /** Whether bandwidth is in bits. */
  readonly countsBits: boolean;
}

/** `Job` has these as fields of its own. */
export interface ReportSettings {
  readonly percentiles: readonly number[];
  /** How many decimals name a percentile in fio's text. */
  readonly percentileDecimals: number;
  readonly showsPercentiles: Readonly<Record<LatencyPart, boolean>>;
  /** Empty for none. */
  readonly description: string;
  readonly numberStyle: NumberStyle;
  readonly unifiedReporting: (typeof UNIFIED_WORDS)[number];
  readonly reportsDiskUse: boolean;
  /** The lengths that the job asks for of its samples of bandwidth and of IOPS. */
  readonly sampleNs: Readonly<Record<'bytes' | 'ios', number | undefined>>;
}

const unifiedReporting: Parser<ReportSettings['unifiedReporting']> = (text, label) =>
  /^[012]$/.test(text) ? UNIFIED_WORDS[Number(text)] : value.keyword(UNIFIED_WORDS)(text, label);

function decimalsOf(list: string): number {
  const counts = [...list.matchAll(/\.(\d+)/g)].map(([, digits]) => digits.length);
  return Math.min(MAX_DECIMALS, Math.max(0, ...counts));
}

export function readReporting(given: JobSettings): ReportSettings {
  const sampleNs = (name: 'bwavgtime' | 'iopsavgtime') => given.get(name, value.duration('ms')) || undefined;
  return {
    percentiles: given.get('percentile_list', value.percentiles) ?? PERCENTILES,
    percentileDecimals: given.get('percentile_list', decimalsOf) ?? 2,
    showsPercentiles: {
      slat: given.isOn('slat_percentiles'),
      clat: given.isOn('clat_percentiles', true),
      lat: given.isOn('lat_percentiles'),
    },
    description: given.get('description', value.text) ?? '',
    numberStyle: {
      figures: given.get('significant_figures', whole(1, 10)) ?? 4,
      isBinary: given.get('kb_base', value.text) !== '1000',
      countsBits: given.get('unit_base', value.keyword(['0', '1', '8'])) === '1',
    },
    unifiedReporting: given.get('unified_rw_reporting', unifiedReporting) ?? 'none',
    reportsDiskUse: given.isOn('disk_util', true),
    sampleNs: { bytes: sampleNs('bwavgtime'), ios: sampleNs('iopsavgtime') },
  };
}
