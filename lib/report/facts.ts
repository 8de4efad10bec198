import { formatCount, formatDuration } from '../base/units.js';
import { type Block, table } from './render/document.js';
import { isRecord } from './saved/field.js';
import { sleepFacts } from './sleep.js';

export interface FactColumn {
  readonly name: string;
  readonly facts: ReadonlyMap<string, string>;
}

export const ABSENT = '–';
const COLUMNS_PER_TABLE = 6;

/** Tables with a column for each set of facts that is not empty, and a row for each name that any of them has. */
export function sideBySide(corner: string, all: readonly FactColumn[]): Block[] {
  const columns = all.filter(({ facts }) => facts.size > 0);
  const tables: Block[] = [];
  for (let start = 0; start < columns.length; start += COLUMNS_PER_TABLE) {
    const some = columns.slice(start, start + COLUMNS_PER_TABLE);
    const keys = [...new Set(some.flatMap(({ facts }) => [...facts.keys()]))];
    const rows = keys.map((key) => [key, ...some.map(({ facts }) => (facts.get(key) ?? ABSENT) || 'set')]);
    tables.push(table([corner, ...some.map(({ name }) => name)], rows));
  }
  return tables;
}

/** What a policy counted. The figures may come from a saved result. */
export function policyFacts(stats: unknown): Map<string, string> {
  const sleeps = sleepFacts(stats);
  if (sleeps.length > 0 || !isRecord(stats)) return new Map(sleeps);
  const counts = Object.entries(stats).flatMap(([key, value]): [string, string][] => {
    if (key === 'way' && typeof value === 'string') return [[key, value]];
    if (key === 'ways' && isRecord(value)) {
      return Object.entries(value).map(([way, ios]) => [`I/Os by ${way}`, formatCount(Number(ios))]);
    }
    if (typeof value !== 'number') return [];
    const words = key.replace(/Ns$/, '').replace(/[A-Z]/g, (capital) => ` ${capital.toLowerCase()}`);
    return [[words, key.endsWith('Ns') ? formatDuration(value) : formatCount(value)]];
  });
  return new Map(counts);
}

/** A word that a shell reads back as it is. */
export function shellWord(word: string): string {
  return /^[\w%+,./:=@-]+$/.test(word) ? word : `'${word.replaceAll("'", "'\\''")}'`;
}

/** The command line of qpair with these words after it. */
export function commandLine(words: readonly string[]): string {
  return ['qpair', ...words].map(shellWord).join(' ');
}
