import { invalid, show } from '../errors.js';

/** The fewest insertions, deletions, substitutions and swaps of neighbours that turn one text into the other. */
function editDistance(from: string, to: string): number {
  let twoAbove: number[] = [];
  let above = Array.from({ length: to.length + 1 }, (_, column) => column);
  for (let row = 0; row < from.length; row++) {
    const costs = [row + 1];
    for (let column = 0; column < to.length; column++) {
      const substitution = above[column] + (from[row] === to[column] ? 0 : 1);
      const isSwap = row > 0 && column > 0 && from[row] === to[column - 1] && from[row - 1] === to[column];
      const swap = isSwap ? twoAbove[column - 1] + 1 : Infinity;
      costs.push(Math.min(substitution, swap, above[column + 1] + 1, costs[column] + 1));
    }
    [twoAbove, above] = [above, costs];
  }
  return above[to.length];
}

/** The cure for a wrong name: the nearest right one if any is near, else the whole list if that is short. */
export function suggest(name: string, known: readonly string[], prefix = ''): string {
  if (known.length === 0) return 'it takes none';
  const typed = name.slice(0, 64).toLowerCase();
  const distances = known.map((candidate) => editDistance(typed, candidate.toLowerCase()));
  const least = Math.min(...distances);
  const mostSlips = typed.length < 6 ? 1 : typed.length < 16 ? 2 : 3;
  if (least <= mostSlips) return `did you mean ${prefix}${known[distances.indexOf(least)]}?`;
  return known.length > 16 ? 'check its spelling' : `use ${known.map((each) => prefix + each).join(', ')}`;
}

/** Checks one value from a caller. `what` names it in the error. */
export type Check<T> = (value: unknown, what: string) => T;

export const boolean: Check<boolean> = (value, what) => {
  if (typeof value !== 'boolean') throw invalid(`${what} is ${show(value)}`, 'give true or false');
  return value;
};

export const string: Check<string> = (value, what) => {
  if (typeof value !== 'string' || value === '') throw invalid(`${what} is ${show(value)}`, 'give a non-empty string');
  return value;
};

export function number(min: number, max: number): Check<number> {
  return (value, what) => {
    if (typeof value === 'number' && value >= min && value <= max) return value;
    throw invalid(`${what} is ${show(value)}`, `give a number from ${min} to ${max}`);
  };
}

export function integer(min: number, max: number): Check<number> {
  return (value, what) => {
    if (typeof value === 'number' && Number.isInteger(value) && value >= min && value <= max) return value;
    throw invalid(`${what} is ${show(value)}`, `give a whole number from ${min} to ${max}`);
  };
}

export function oneOf<const T extends string>(choices: readonly T[]): Check<T> {
  return (value, what) => {
    const choice = choices.find((candidate) => candidate === value);
    if (choice === undefined) throw invalid(`${what} is ${show(value)}`, suggest(String(value), choices));
    return choice;
  };
}

/** Checks an options object: every key must be known, and every value that is not undefined must pass its check. */
export function checkOptions<T>(owner: string, given: unknown, checks: { [K in keyof T]: Check<T[K]> }): Partial<T> {
  if (given === undefined) return {};
  if (typeof given !== 'object' || given === null || Array.isArray(given)) {
    throw invalid(`the options of ${owner} are ${show(given)}`, 'give an object');
  }
  const checked: Partial<T> = {};
  for (const [name, value] of Object.entries(given)) {
    if (!Object.hasOwn(checks, name)) {
      throw invalid(`${owner} has no option ${show(name)}`, suggest(name, Object.keys(checks)));
    }
    const key = name as keyof T;
    if (value !== undefined) checked[key] = checks[key](value, `option ${name} of ${owner}`);
  }
  return checked;
}

/**
 * Copies what `checkOptions` would read of some options, for a call that checks them only after it has loaded a module.
 * The caller may have changed them by then. Any value but an array or an ordinary object is returned as it is.
 */
export function snapshot<T>(given: T, levels = 2): T {
  if (Array.isArray(given)) return [...given] as T;
  if (levels === 0 || Object.prototype.toString.call(given) !== '[object Object]') return given;
  return Object.fromEntries(
    Object.entries(given as object).map(([name, value]) => [name, snapshot(value, levels - 1)]),
  ) as T;
}
