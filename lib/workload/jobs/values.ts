// Parsers for the values of fio's options.

import { hasScheme } from '../../backends/schemes.js';
import { invalid, show } from '../../base/errors.js';
import { oneOf } from '../../base/input/check.js';
import { total } from '../../base/statistics.js';
import type { Parser } from '../../base/units.js';
import { parseDuration, parseShare, parseSize, whole } from '../../base/units.js';
import { type Amount, type BlockSizes, type ByDirection, byDirection, type SizeRange } from './job.js';

const MAX_BLOCK_BYTES = 2 ** 30;
const MAX_SPLITS = 64;
const MAX_PERCENTILES = 20;
const MAX_CPU = 8191;

export const text: Parser<string> = (value, label) => {
  if (value.includes('\0')) throw invalid(`${label} is ${show(value)}, which holds a NUL byte`, 'remove it');
  return value;
};

export const flag: Parser<boolean> = (value, label) => {
  if (value !== '' && value !== '0' && value !== '1') {
    throw invalid(`${label} is ${show(value)}`, 'give it alone, or as 0 or 1');
  }
  return value !== '0';
};

/** One of some words, in any letter case. */
export function keyword<const Word extends string>(words: readonly Word[]): Parser<Word> {
  return (value, label) => words.find((word) => word === value.toLowerCase()) ?? oneOf(words)(value, label);
}

export const seed: Parser<number> = (value, label) => {
  if (!/^(\d{1,20}|0x[0-9a-f]{1,16})$/i.test(value)) throw invalid(`${label} is ${show(value)}`, 'give a whole number');
  return Number(BigInt.asIntN(32, BigInt(value) ^ (BigInt(value) >> 32n)));
};

export function duration(bareUnit: 'us' | 'ms' | 's'): Parser<number> {
  return (value, label) => parseDuration(value, label, bareUnit);
}

export const percent: Parser<number> = (value, label) => whole(0, 100)(value.replace(/\s*%$/, ''), label) / 100;

export const amount: Parser<Amount> = (value, label) => {
  if (!value.endsWith('%')) return { bytes: parseSize(value, label) };
  const share = parseShare(value, label);
  if (share > 1) throw invalid(`${label} is ${show(value)}`, 'give at most 100%');
  return { share };
};

/** For fio, a size of 0 is the same as none. */
export const optionalAmount: Parser<Amount | undefined> = (value, label) => {
  const given = amount(value, label);
  return ('bytes' in given ? given.bytes : given.share) > 0 ? given : undefined;
};

/** As `optionalAmount`, but a percentage may be over 100. */
export const optionalMultiple: Parser<Amount | undefined> = (value, label) => {
  const share = value.endsWith('%') ? parseShare(value, label) : 0;
  return share > 1 ? { share } : optionalAmount(value, label);
};

/** `READ,WRITE,TRIM`. The last value also serves the directions after it, and an empty one keeps the default. */
export function perDirection<T>(parse: Parser<T>): Parser<ByDirection<T | undefined>> {
  return (value, label) => {
    const parts = value.split(',').map((part) => part.trim());
    if (parts.length > 3) throw invalid(`${label} is ${show(value)}`, 'give at most three values: READ,WRITE,TRIM');
    return byDirection((_, index) => {
      const part = parts[Math.min(index, parts.length - 1)];
      return part === '' ? undefined : parse(part, label);
    });
  };
}

export const blockBytes: Parser<number> = (value, label) => {
  const bytes = parseSize(value, label);
  if (bytes < 1 || bytes > MAX_BLOCK_BYTES) throw invalid(`${label} is ${show(value)}`, 'give a size from 1 to 1g');
  return bytes;
};

export const blockRange: Parser<SizeRange> = (value, label) => {
  const ends = value.split(/[-:]/);
  if (ends.length !== 2) throw invalid(`${label} is ${show(value)}, which is not a range`, 'write it like 4k-64k');
  const [minBytes, maxBytes] = ends.map((end) => blockBytes(end, label)).sort((a, b) => a - b);
  return { minBytes, maxBytes, stepBytes: minBytes };
};

/** The lesser and the greater end, which are the same for a single size. */
export const sizeOrRange: Parser<[number, number]> = (value, label) => {
  const ends = value.split(/[-:]/).map((end) => parseSize(end, label));
  if (ends.length > 2 || (ends.length === 2 && ends.includes(0))) {
    throw invalid(`${label} is ${show(value)}`, 'give a size, or a range like 4k-1m');
  }
  return [Math.min(...ends), Math.max(...ends)];
};

/** Gives the entries that have no percentage equal parts of what the others leave. `subject` begins the error. */
export function shareOut(shares: readonly (number | undefined)[], subject: string): number[] {
  const blanks = shares.filter((share) => share === undefined).length;
  const left = Math.round(100 - 100 * total(shares.map((share) => share ?? 0)));
  if (left < 0 || (left > 0 && blanks === 0)) throw invalid(`${subject} up to ${100 - left}%`, 'make it 100%');
  return shares.map((share) => share ?? left / 100 / blanks);
}

/** `4k/50:8k/:64k/`: the sizes with no percentage share what is left. */
export const blockSplit: Parser<BlockSizes> = (value, label) => {
  const entries = value.split(':').map((entry) => entry.split('/').map((part) => part.trim()));
  if (entries.length > MAX_SPLITS || entries.some((entry) => entry.length > 2)) {
    throw invalid(`${label} is ${show(value)}`, `give at most ${MAX_SPLITS} sizes, like 4k/80:64k/20`);
  }
  const given = entries.map(([, share]) => (share ? percent(share, label) : undefined));
  const shares = shareOut(given, `${label} is ${show(value)}, which adds`);
  const split = entries.map(([size], at) => ({ bytes: blockBytes(size, label), share: shares[at] }));
  return { split: split.filter(({ share }) => share > 0) };
};

export const percentiles: Parser<number[]> = (value, label) => {
  const list = value.split(':').map(Number);
  if (list.length > MAX_PERCENTILES || !list.every((entry) => entry > 0 && entry <= 100)) {
    throw invalid(
      `${label} is ${show(value)}`,
      `give up to ${MAX_PERCENTILES} numbers above 0 and up to 100, like 50:99.9`,
    );
  }
  return [...new Set(list)].sort((a, b) => a - b);
};

export const cpuList: Parser<number[]> = (value, label) => {
  const listed = new Uint8Array(MAX_CPU + 1);
  for (const part of value.split(',')) {
    const [, first, last = first] = /^(\d+)(?:\s*-\s*(\d+))?$/.exec(part.trim()) ?? [];
    if (!(Number(first) <= Number(last) && Number(last) <= MAX_CPU)) {
      throw invalid(`${label} is ${show(value)}, which is not a list of CPUs`, 'write it like 0,2-3');
    }
    listed.fill(1, Number(first), Number(last) + 1);
  }
  return [...listed.keys()].filter((cpu) => listed[cpu] === 1);
};

/** A number in which bit i stands for CPU i. */
export const cpuMask: Parser<number[]> = (value, label) => {
  if (!/^(\d{1,20}|0x[0-9a-f]{1,256})$/i.test(value)) throw invalid(`${label} is ${show(value)}`, 'write it like 0x0f');
  return [...BigInt(value).toString(2)].reverse().flatMap((bit, cpu) => (bit === '1' ? cpu : []));
};

function splitBeforeSchemes(list: string): string[] {
  const parts: string[] = [];
  let start = 0;
  for (const { index } of list.matchAll(/:/g)) {
    if (!hasScheme(list.slice(index + 1))) continue;
    parts.push(list.slice(start, index));
    start = index + 1;
  }
  return [...parts, list.slice(start)];
}

/** Names between colons, where `\:` is a colon in a path. A target with a scheme runs until the next such target. */
export const nameList: Parser<string[]> = (value, label) => {
  const names = splitBeforeSchemes(text(value, label))
    .flatMap((part) => (hasScheme(part) ? [part] : part.split(/(?<!\\):/)))
    .map((name) => name.trim().replaceAll('\\:', ':'));
  if (names.includes('')) throw invalid(`${label} is ${show(value)}, which has an empty name`, 'write a colon as \\:');
  return names;
};
