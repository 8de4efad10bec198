// The options that say what a run prints.

import { invalid, show } from '../../base/errors.js';
import type { Arguments, OptionSpecs } from '../../base/input/arguments.js';
import { oneOf } from '../../base/input/check.js';
import { MAX_DELAY_MS } from '../../base/timers.js';
import { formatDuration, type Parser, parseDuration } from '../../base/units.js';
import type { TerseVersion } from '../../report/fio/terse.js';

export const OUTPUT_OPTIONS: OptionSpecs = {
  'output-format': { value: 'FORMAT', help: "normal (the default), or fio's json, json+ or terse; or several, as A,B" },
  minimal: { help: 'the same as --output-format=terse' },
  'append-terse': { help: 'print the terse format as well' },
  'terse-version': { value: 'N', help: "which of fio's terse formats: 2, 3 (the default), 4 or 5" },
  output: { value: 'FILE', file: 'output', help: 'write the result there instead of to standard output' },
  'status-interval': { value: 'TIME', help: 'also print the result so far at this interval' },
  'bandwidth-log': { help: 'log the bandwidth of all jobs together to agg-read_bw.log and its kin' },
  eta: { value: 'WHEN', help: 'when to show progress: auto (on a terminal), always or never' },
  'eta-interval': { value: 'TIME', help: 'how often to show it' },
  'eta-newline': { value: 'TIME', help: 'keep a line of progress at this interval' },
};

/** In the order in which fio prints them. */
const FORMATS = ['terse', 'json', 'normal'] as const;
export type ReportFormat = (typeof FORMATS)[number];

const FORMAT_WORDS = ['normal', 'json', 'json+', 'terse', 'minimal', 'csv'] as const;
type FormatWord = (typeof FORMAT_WORDS)[number];
const MEANINGS: Readonly<Record<FormatWord, ReportFormat>> = {
  normal: 'normal',
  json: 'json',
  'json+': 'json',
  terse: 'terse',
  minimal: 'terse',
  csv: 'terse',
};

const TERSE_VERSIONS = { '2': 2, '3': 3, '4': 4, '5': 5 } as const;

export interface EtaSettings {
  readonly when: 'auto' | 'always' | 'never';
  readonly intervalMs: number | undefined;
  readonly newlineMs: number | undefined;
}

export interface OutputSettings {
  /** In the order in which they are printed. */
  readonly formats: readonly ReportFormat[];
  /** Whether the JSON is fio's `json+`. */
  readonly bins: boolean;
  readonly terseVersion: TerseVersion;
  /** Undefined for standard output. */
  readonly path: string | undefined;
  readonly statusIntervalMs: number | undefined;
  readonly logsBandwidth: boolean;
  readonly eta: EtaSettings;
}

/** The parser gives milliseconds, and takes a bare number for seconds. */
function interval(leastMs: number): Parser<number> {
  return (text, label) => {
    const ms = parseDuration(text, label, 's') / 1e6;
    if (ms < leastMs) throw invalid(`${label} is ${show(text)}`, `give at least ${formatDuration(leastMs * 1e6)}`);
    return Math.min(ms, MAX_DELAY_MS);
  };
}

/** As in fio, `--minimal` and `--output-format` each replace the formats before them. */
function readFormatWords(args: Arguments): FormatWord[] {
  let words: FormatWord[] = ['normal'];
  for (const { name, value = '' } of args.options) {
    if (name === 'output-format') words = value.split(',').map((word) => oneOf(FORMAT_WORDS)(word, '--output-format'));
    else if (name === 'minimal' && args.flag(name)) words = ['terse'];
    else if (name === 'append-terse' && args.flag(name)) words.push('terse');
  }
  return words;
}

/** Checks the options of `OUTPUT_OPTIONS` before a run. */
export function readOutput(args: Arguments): OutputSettings {
  const words = readFormatWords(args);
  return {
    formats: FORMATS.filter((format) => words.some((word) => MEANINGS[word] === format)),
    bins: words.includes('json+'),
    terseVersion: TERSE_VERSIONS[args.parsed('terse-version', oneOf(['2', '3', '4', '5'])) ?? '3'],
    path: args.value('output'),
    statusIntervalMs: args.parsed('status-interval', interval(1)),
    logsBandwidth: args.flag('bandwidth-log'),
    eta: {
      when: args.parsed('eta', oneOf(['auto', 'always', 'never'])) ?? 'auto',
      intervalMs: args.parsed('eta-interval', interval(250)),
      newlineMs: args.parsed('eta-newline', interval(1)),
    },
  };
}
