import { invalid, show } from '../base/errors.js';
import { boolean, type Check, checkOptions, integer, oneOf } from '../base/input/check.js';
import { parseCount, parseDuration, parseSize } from '../base/units.js';

/** How PDUs are gathered into sends: not at all, in one freight, or in a command and a data freight. */
export type BatchingName = 'none' | 'i10' | 'pinof';

/** When a freight leaves. `i10` takes `sendEarly` and the three `data` settings, for its only freight, and `none` takes nothing. */
export interface BatchingSettings {
  /** The most bytes in a command freight. Default 4 KiB. */
  commandBytes: number;
  /** A command freight is sent once its PDUs' weights add up to this. A command weighs 1. Default 8. */
  commandDegree: number;
  /** How long its first PDU may wait. Default 25 µs. */
  commandTimerNs: number;
  /** Default 512 KiB, or 64 KiB for `i10`. */
  dataBytes: number;
  /** A data freight is sent once it holds this many PDUs. Default 15, or 16 for `i10`. */
  dataDegree: number;
  /** Default 75 µs, or 50 µs for `i10`. */
  dataTimerNs: number;
  /** What an R2T adds to a command freight's weight, where a command adds 1. Default 3. */
  r2tWeight: number;
  /** What a response adds to a command freight's weight. Default 2. */
  responseWeight: number;
  /**
   * Whether a freight also leaves when nothing could join it, and for an urgent request or a barrier. Neither paper has
   * these rules. Default true.
   */
  sendEarly: boolean;
}

export type BatchingOption = BatchingName | ({ name: BatchingName } & Partial<BatchingSettings>);
/** `splitsLoad` is true for `pinof` unless a degree was given. See `Freights.noteLoad`. */
export type Batching = Readonly<{ name: BatchingName; splitsLoad: boolean } & BatchingSettings>;

// The timers and weights are the paper's. Its 512 bytes hold only seven commands, and its 64 KiB only one large read.
// Fifteen PDUs of 4 KiB fill one 64 KiB packet of the kernel's segmentation offload, and a sixteenth would need another.
const PINOF: BatchingSettings = {
  commandBytes: 4096,
  commandDegree: 8,
  commandTimerNs: 25_000,
  dataBytes: 512 * 1024,
  dataDegree: 15,
  dataTimerNs: 75_000,
  r2tWeight: 3,
  responseWeight: 2,
  sendEarly: true,
};
const I10: BatchingSettings = { ...PINOF, dataBytes: 64 * 1024, dataDegree: 16, dataTimerNs: 50_000 };

const checkName = oneOf<BatchingName>(['none', 'i10', 'pinof']);
const bytes = integer(1, 1024 * 1024);
const count = integer(1, 4096);
const timerNs = integer(0, 1e9);
const parseTimer = (text: string, what: string) => parseDuration(text, what, 'us');
export const parseSwitch = (text: string, what: string) => oneOf(['0', '1'])(text, what) === '1';

/** Each setting, under its name in a target's query and on the command line. */
export const FREIGHT_OPTIONS = {
  'command-bytes': { key: 'commandBytes', parse: parseSize, check: bytes },
  'command-degree': { key: 'commandDegree', parse: parseCount, check: count },
  'command-timer': { key: 'commandTimerNs', parse: parseTimer, check: timerNs },
  'data-bytes': { key: 'dataBytes', parse: parseSize, check: bytes },
  'data-degree': { key: 'dataDegree', parse: parseCount, check: count },
  'data-timer': { key: 'dataTimerNs', parse: parseTimer, check: timerNs },
  'r2t-weight': { key: 'r2tWeight', parse: parseCount, check: count },
  'response-weight': { key: 'responseWeight', parse: parseCount, check: count },
  'send-early': { key: 'sendEarly', parse: parseSwitch, check: boolean },
} as const;

const CHECKS = Object.fromEntries(Object.values(FREIGHT_OPTIONS).map(({ key, check }) => [key, check])) as {
  [Key in keyof BatchingSettings]: Check<BatchingSettings[Key]>;
};

function refuseUnused(name: BatchingName, key: string, what: string): void {
  if (name === 'pinof' || (name === 'i10' && (key.startsWith('data') || key === 'sendEarly'))) return;
  throw invalid(`${what} has no effect with batching ${name}`, 'drop it, or use batching pinof');
}

/** Checks a name or `{ name, ...settings }`, and fills in the defaults. */
export const checkBatching: Check<Batching> = (value, what) => {
  if (typeof value === 'string') return checkBatching({ name: value }, what);
  if (typeof value !== 'object' || value === null || !('name' in value)) {
    throw invalid(`${what} is ${show(value)}`, 'give none, i10, pinof, or { name, ...settings }');
  }
  const { name: given, ...rest } = value;
  const name = checkName(given, what);
  const settings = checkOptions<BatchingSettings>(`batching ${name}`, rest, CHECKS);
  for (const key of Object.keys(settings)) refuseUnused(name, key, `the setting ${key}`);
  const hasDegree = settings.commandDegree !== undefined || settings.dataDegree !== undefined;
  const splitsLoad = name === 'pinof' && !hasDegree && settings.sendEarly !== false;
  return { name, splitsLoad, ...(name === 'i10' ? I10 : PINOF), ...settings };
};

/** The same from text. `textOf` looks up `batching` and each of `FREIGHT_OPTIONS`; `prefix` spells them in errors. */
export function parseBatching(textOf: (option: string) => string | undefined, prefix: string): BatchingOption {
  const name = checkName(textOf('batching') ?? 'pinof', `${prefix}batching`);
  const settings: Record<string, number | boolean> = {};
  for (const [option, { key, parse, check }] of Object.entries(FREIGHT_OPTIONS)) {
    const text = textOf(option);
    if (text === undefined) continue;
    refuseUnused(name, key, prefix + option);
    settings[key] = check(parse(text, prefix + option), `${prefix}${option}${key.endsWith('Ns') ? ', in ns,' : ''}`);
  }
  return { name, ...settings };
}
