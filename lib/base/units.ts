import { invalid, show } from './errors.js';

/** Reads the text of an option or a setting. `what` names that in an error. */
export type Parser<T> = (text: string, what: string) => T;

const QUANTITY = /^(\d+(?:\.\d*)?(?:e[+-]?\d+)?|\.\d+)\s*([a-zµμ%]*)$/;
const PREFIXES = 'kmgtp';

const NS_PER_UNIT = new Map<string, number>(
  (
    [
      [1, 'ns nsec'],
      [1e3, 'us µs μs usec'],
      [1e6, 'ms msec'],
      [1e9, 's sec secs second seconds'],
      [60e9, 'm min mins minute minutes'],
      [3600e9, 'h hour hours'],
      [86_400e9, 'd day days'],
    ] as const
  ).flatMap(([ns, names]) => names.split(' ').map((name) => [name, ns] as const)),
);

function split(text: string): { amount: number; unit: string } | undefined {
  const match = QUANTITY.exec(text.trim().toLowerCase());
  return match !== null && Number.isFinite(Number(match[1])) ? { amount: Number(match[1]), unit: match[2] } : undefined;
}

function scaled(text: string, base: number, units: RegExp): number | undefined {
  if (/^0x[0-9a-f]+$/i.test(text.trim())) return Number(text);
  const quantity = split(text);
  if (quantity === undefined || !units.test(quantity.unit)) return undefined;
  const power = quantity.unit === '' ? 0 : PREFIXES.indexOf(quantity.unit[0]) + 1;
  return quantity.amount * base ** power;
}

/** Bytes. `4k`, `4kb` and `4KiB` are all 4096. `what` names the option in an error. */
export function parseSize(text: string, what: string): number {
  const bytes = scaled(text, 1024, /^([kmgtp]i?)?b?$/);
  if (bytes === undefined || bytes > Number.MAX_SAFE_INTEGER) {
    throw invalid(`${what} is ${show(text)}, which is not a size under 8 PiB`, 'write it like 4096, 4k or 1.5g');
  }
  return Math.floor(bytes);
}

/** A plain number with an optional decimal prefix: `100k` is 100,000. */
export function parseCount(text: string, what: string): number {
  const count = scaled(text, 1000, /^[kmg]?$/);
  if (count === undefined) throw invalid(`${what} is ${show(text)}, which is not a number`, 'write it like 32 or 100k');
  return count;
}

/**
 * A whole number within a range. As in fio, `1k` is 1024, and so it is in every option that fio also has, whichever
 * command takes it. The options that are qpair's own pass a `base` of 1000.
 */
export function whole(min: number, max = Number.MAX_SAFE_INTEGER, base: 1000 | 1024 = 1024): Parser<number> {
  return (text, what) => {
    const amount = scaled(text, base, /^[kmg]?$/) ?? Number.NaN;
    // A fraction makes sense only before a prefix, as in 1.3k.
    const count = /[kmg]\s*$/i.test(text) ? Math.floor(amount) : amount;
    if (Number.isInteger(count) && count >= min && count <= max) return count;
    const range = max === Number.MAX_SAFE_INTEGER ? `of at least ${min}` : `from ${min} to ${max}`;
    throw invalid(`${what} is ${show(text)}`, `give a whole number ${range}`);
  };
}

/** Nanoseconds. A bare number is in `bareUnit`. */
export function parseDuration(text: string, what: string, bareUnit: 'ns' | 'us' | 'ms' | 's'): number {
  const quantity = split(text);
  const unitNs = quantity && NS_PER_UNIT.get(quantity.unit || bareUnit);
  if (quantity === undefined || unitNs === undefined) {
    throw invalid(`${what} is ${show(text)}, which is not a duration`, 'write it like 200us, 500ms, 10s or 1m');
  }
  return Math.round(quantity.amount * unitNs);
}

/** A fraction: `5%` and `0.05` are both 0.05. */
export function parseShare(text: string, what: string): number {
  const quantity = split(text);
  if (quantity?.unit === '%') return quantity.amount / 100;
  if (quantity?.unit === '' && quantity.amount <= 1) return quantity.amount;
  throw invalid(`${what} is ${show(text)}, which is not a share`, 'write it like 5% or 0.05');
}

function format(value: number, base: number, units: readonly string[]): string {
  let step = 0;
  let amount = value;
  while (Math.abs(amount) >= 999.5 && step < units.length - 1) {
    amount /= base;
    step++;
  }
  return `${Math.abs(amount) >= 100 ? Math.round(amount) : Number(amount.toPrecision(3))}${units[step]}`;
}

export function formatSize(bytes: number): string {
  return format(bytes, 1024, [' B', ' KiB', ' MiB', ' GiB', ' TiB', ' PiB']);
}

export function formatCount(count: number): string {
  return format(count, 1000, ['', 'k', 'M', 'G']);
}

export function formatDuration(ns: number): string {
  return format(ns, 1000, [' ns', ' µs', ' ms', ' s']);
}
