// Turns keywords, arithmetic and the units that depend on `kb_base` into plain numbers, so that the parser of an option
// need know none of them.

import { cpus, totalmem } from 'node:os';
import { system } from '../../../base/system.js';
import { type ArithmeticRules, evaluate } from './arithmetic.js';
import { FIO_NUMBERS, FIO_TIMES } from './fio-names.js';

/** The options whose value is a word with sizes after it, such as `write:4k`. */
const WORDS_WITH_SIZES = ['rw', 'random_distribution', 'steadystate'];
const FRACTIONS = ['percentile_list', 'latency_percentile'];
/** What stands between the numbers of a list, besides `,` and `:`. */
const SEPARATORS: Readonly<Record<string, string>> = { bsrange: '-', filesize: '-', bssplit: '/' };
const SIZE = /(?<![\w.])(\d+(?:\.\d*)?|\.\d+)\s*([kmgtp])(i?b?)(?![\w.])/gi;

const KEYWORDS: Readonly<Record<string, () => number>> = {
  pagesize: () => system().pageBytes,
  mb_memory: () => Math.floor(totalmem() / 2 ** 20),
  ncpus: () => cpus().length,
};

/** Whether the option that has this main name takes numbers or times. */
export function isQuantity(name: string): boolean {
  return FIO_NUMBERS.has(name) || FIO_TIMES.has(name);
}

export function replaceKeywords(text: string): string {
  return text.replace(/\$(pagesize|mb_memory|ncpus)/g, (_, keyword: string) => `${KEYWORDS[keyword]()}`);
}

/** Splits a value at the separators outside parentheses, which become the odd items of the result. */
function splitList(name: string, text: string): string[] {
  const separators = `,:${SEPARATORS[name] ?? ''}`;
  const items = [''];
  let depth = 0;
  for (const character of text) {
    if (character === '(') depth++;
    if (character === ')') depth--;
    if (depth === 0 && separators.includes(character)) items.push(character, '');
    else items[items.length - 1] += character;
  }
  return items;
}

/** A time with no unit stays in the option's own unit. */
function compute(name: string, text: string, label: string, rules: Omit<ArithmeticRules, 'isTime'>): string {
  const isTime = FIO_TIMES.has(name);
  const { value, uncut, hasUnit } = evaluate(text, label, { ...rules, isTime });
  return `${FRACTIONS.includes(name) ? uncut : value}${isTime && hasUnit ? 'us' : ''}`;
}

/** Replaces `$pagesize` and its kin. As in fio, arithmetic on them needs no parentheses. */
export function withKeywords(name: string, text: string, label: string): string {
  if (!isQuantity(name)) return replaceKeywords(text);
  const items = splitList(name, text).map((item) => {
    const replaced = replaceKeywords(item);
    if (replaced === item || !/[-+*/]/.test(item)) return replaced;
    // Only the job can say what a unit is worth, so arithmetic that has one is left for `plainValue`.
    if (/[a-z]/i.test(replaced)) return `(${replaced})`;
    return compute(name, replaced, label, { iecBase: 1024, isBc: true });
  });
  return items.join('');
}

export interface UnitBases {
  /** What `k` and `kb` are worth. */
  readonly plain: number;
  /** What `KiB` is worth. */
  readonly iec: number;
}

function rescale(text: string, bases: UnitBases): string {
  return text.replace(SIZE, (size, amount: string, prefix: string, rest: string) => {
    const base = rest.toLowerCase() === 'ib' ? bases.iec : bases.plain;
    if (base === 1024) return size;
    // The exponent keeps 1.001k from becoming 1000.9999.
    return `${Math.floor(Number(`${amount}e${3 * ('kmgtp'.indexOf(prefix.toLowerCase()) + 1)}`))}`;
  });
}

/** The value with its arithmetic done, and with no unit but those that are powers of 1024. */
export function plainValue(name: string, text: string, label: string, bases: UnitBases): string {
  if (!isQuantity(name)) return WORDS_WITH_SIZES.includes(name) ? rescale(text, bases) : text;
  const items = splitList(name, text).map((item) => {
    if (item.trimStart().startsWith('(')) return compute(name, item, label, { iecBase: bases.iec, isBc: false });
    return FIO_TIMES.has(name) ? item : rescale(item, bases);
  });
  return items.join('');
}
