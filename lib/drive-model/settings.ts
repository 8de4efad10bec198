import { invalid, show } from '../base/errors.js';
import { oneOf } from '../base/input/check.js';
import type { NamedValue } from '../base/input/settings.js';
import { checkSettings, splitSettings } from '../base/input/settings.js';
import { parseCount, parseDuration, parseShare, parseSize } from '../base/units.js';
import type { WriteCliff } from './cliff.js';

/** A latency in terms of the usual one: `usual * factor + fixedNs`. */
export interface LatencyChange {
  readonly factor: number;
  readonly fixedNs: number;
}

/** A lasting change. It starts once this much time and this many requests have passed since the first request. */
export interface Step extends LatencyChange {
  readonly afterNs: number;
  readonly afterIos: number;
}

/** A change for the last `forNs` of every `everyNs`. */
export interface Spike extends LatencyChange {
  readonly everyNs: number;
  readonly forNs: number;
}

const ORDERS = ['due', 'fifo', 'random'] as const;
export type CompletionOrder = (typeof ORDERS)[number];

export interface DriveSettings {
  readNs: number;
  writeNs: number;
  /** Of a flush or a trim; undefined for the same as a write. */
  flushNs: number | undefined;
  /** The most that a latency varies in either direction, which is `latency * factor + fixedNs`. */
  jitter: LatencyChange;
  iops: number;
  bytesPerSecond: number;
  order: CompletionOrder;
  steps: Step[];
  spike: Spike | undefined;
  cliff: WriteCliff | undefined;
  errorShare: number;
  seed: number;
  tracePath: string | undefined;
  traceColumn: string | undefined;
  sizeBytes: number;
  blockSize: number;
  /** The most written data to hold; undefined for a share of the machine's memory. */
  memoryBytes: number | undefined;
}

/** The longest latency that a drive or a trace may have. */
export const MAX_LATENCY_NS = 3600e9;

// Round figures for a class of drive, and not a measurement of any product.
const PRESETS: Readonly<Record<string, string>> = {
  optane: 'latency=8us,jitter=5%,iops=550k,bandwidth=2.4g',
  tlc: 'read=80us,write=20us,flush=500us,jitter=20%,iops=600k,bandwidth=3g,spike=1s:2ms:10x',
};

function within(value: number, min: number, max: number, text: string, what: string, range: string): number {
  if (!(value >= min && value <= max)) throw invalid(`${what} is ${show(text)}`, `give ${range}`);
  return value;
}

function duration(text: string, what: string): number {
  return within(parseDuration(text, what, 'us'), 0, MAX_LATENCY_NS, text, what, 'at most an hour');
}

function share(text: string, what: string): number {
  return within(parseShare(text, what), 0, 1, text, what, '0% to 100%');
}

function change(text: string, what: string): LatencyChange {
  if (!/x$/i.test(text)) return { factor: 0, fixedNs: duration(text, what) };
  const factor = text.length > 1 ? Number(text.slice(0, -1)) : Number.NaN;
  return { factor: within(factor, 0, 1e6, text, what, 'a factor such as 4x or 0.25x'), fixedNs: 0 };
}

function fields(text: string, what: string, example: string): string[] {
  const parts = text.split(':').map((part) => part.trim());
  if (parts.length !== example.split(':').length) throw invalid(`${what} is ${show(text)}`, `write it like ${example}`);
  return parts;
}

function step(text: string, what: string): Step {
  const [when, latency] = fields(text, what, '2s:100us');
  const ios = /^(.*)ios$/i.exec(when);
  return {
    afterNs: ios === null ? parseDuration(when, `the start of ${what}`, 's') : 0,
    afterIos: ios === null ? 0 : parseCount(ios[1], `the start of ${what}`),
    ...change(latency, `the latency of ${what}`),
  };
}

function spike(text: string, what: string): Spike {
  const [every, length, latency] = fields(text, what, '1s:10ms:2ms');
  const everyNs = parseDuration(every, `the period of ${what}`, 's');
  const forNs = parseDuration(length, `the length of ${what}`, 's');
  within(forNs, 1, everyNs, text, what, 'a length above 0 and within the period, as in 1s:10ms:2ms');
  return { everyNs, forNs, ...change(latency, `the latency of ${what}`) };
}

function cliff(text: string, what: string): WriteCliff {
  const [size, slowdown] = fields(text, what, '2g:4x');
  const freshBytes = parseSize(size, `the size of ${what}`);
  const factor = /x$/i.test(slowdown) ? Number(slowdown.slice(0, -1)) : Number.NaN;
  return {
    freshBytes: within(freshBytes, 1, Infinity, text, what, 'a size above 0, as in 2g:4x'),
    factor: within(factor, 1, 1e6, text, what, 'a factor from 1x to 1000000x, as in 2g:4x'),
  };
}

function jitter(text: string, what: string): LatencyChange {
  return /s$/i.test(text) ? { factor: 0, fixedNs: duration(text, what) } : { factor: share(text, what), fixedNs: 0 };
}

function blockSize(text: string, what: string): number {
  const bytes = parseSize(text, what);
  if (![512, 1024, 2048, 4096].includes(bytes)) throw invalid(`${what} is ${show(text)}`, 'give 512, 1k, 2k or 4k');
  return bytes;
}

function seed(text: string, what: string): number {
  const value = /^\d+$/.test(text) ? Number(text) : Number.NaN;
  return within(value, 0, 2 ** 32 - 1, text, what, 'a whole number from 0 to 4294967295');
}

type SettingReader = (text: string, what: string, drive: DriveSettings) => Partial<DriveSettings>;

const READERS: Readonly<Record<string, SettingReader>> = {
  latency: (text, what) => ({ readNs: duration(text, what), writeNs: duration(text, what) }),
  read: (text, what) => ({ readNs: duration(text, what) }),
  write: (text, what) => ({ writeNs: duration(text, what) }),
  flush: (text, what) => ({ flushNs: duration(text, what) }),
  jitter: (text, what) => ({ jitter: jitter(text, what) }),
  iops: (text, what) => ({ iops: within(parseCount(text, what), 1, Infinity, text, what, 'at least 1') }),
  bandwidth: (text, what) => ({
    bytesPerSecond: within(parseSize(text.replace(/\/s$/, ''), what), 1024, Infinity, text, what, 'at least 1k'),
  }),
  order: (text, what) => ({ order: oneOf(ORDERS)(text, what) }),
  step: (text, what, drive) => ({ steps: [...drive.steps, step(text, what)] }),
  spike: (text, what) => ({ spike: spike(text, what) }),
  cliff: (text, what) => ({ cliff: cliff(text, what) }),
  errors: (text, what) => ({ errorShare: share(text, what) }),
  seed: (text, what) => ({ seed: seed(text, what) }),
  trace: (text) => ({ tracePath: text }),
  column: (text) => ({ traceColumn: text }),
  size: (text, what) => ({ sizeBytes: parseSize(text, what) }),
  blocksize: (text, what) => ({ blockSize: blockSize(text, what) }),
  memory: (text, what) => ({ memoryBytes: parseSize(text, what) }),
};

/** A drive's settings: those of its preset, if it names one, and then its own. */
function settingsOf(target: string): NamedValue[] {
  const given = splitSettings(target.replace(/^sim:/, ''));
  const isPreset = ({ name, value }: NamedValue) =>
    name === 'preset' || (value === undefined && Object.hasOwn(PRESETS, name));
  const presets = given
    .filter(isPreset)
    .map(({ name, value = name }) => oneOf(Object.keys(PRESETS))(value.toLowerCase(), 'preset of sim:'));
  if (presets.length > 1) throw invalid(`${show(target)} names ${presets.length} presets`, 'keep one');
  return [...presets.flatMap((name) => splitSettings(PRESETS[name])), ...given.filter((each) => !isPreset(each))];
}

function checkTogether(drive: DriveSettings): void {
  if (drive.sizeBytes === 0 || drive.sizeBytes % drive.blockSize !== 0) {
    throw invalid(`size of sim: is ${drive.sizeBytes} bytes`, `give one or more whole ${drive.blockSize}-byte blocks`);
  }
  if (drive.traceColumn !== undefined && drive.tracePath === undefined) {
    throw invalid('column of sim: names a column of a trace', 'add trace=FILE');
  }
  const backwards = (kind: 'afterNs' | 'afterIos') =>
    drive.steps
      .map((each) => each[kind])
      .filter((start) => start > 0)
      .some((start, index, starts) => index > 0 && start < starts[index - 1]);
  if (backwards('afterNs') || backwards('afterIos')) {
    throw invalid('the steps of sim: are out of order', 'list them from the earliest to the latest');
  }
}

/** Reads a target such as `sim:tlc,latency=200us,jitter=5%`. Settings override a preset wherever it stands. */
export function parseDrive(target: string): DriveSettings {
  const drive: DriveSettings = {
    readNs: 100_000,
    writeNs: 100_000,
    flushNs: undefined,
    jitter: { factor: 0, fixedNs: 0 },
    iops: Infinity,
    bytesPerSecond: Infinity,
    order: 'due',
    steps: [],
    spike: undefined,
    cliff: undefined,
    errorShare: 0,
    seed: 1,
    tracePath: undefined,
    traceColumn: undefined,
    sizeBytes: 2 ** 30,
    blockSize: 512,
    memoryBytes: undefined,
  };
  // The presets are among the known names so that a misspelt one is suggested.
  const known = [...Object.keys(READERS), ...Object.keys(PRESETS), 'preset'];
  for (const [name, text] of checkSettings('sim:', settingsOf(target), known)) {
    if (!Object.hasOwn(READERS, name))
      throw invalid(`${name} of sim: is a preset, and takes no value`, `write ${name} alone`);
    Object.assign(drive, READERS[name](text, `${name} of sim:`, drive));
  }
  checkTogether(drive);
  return drive;
}
