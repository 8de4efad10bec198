// Evaluates the arithmetic that fio allows in a value, by precedence climbing.

import { invalid, show } from '../../../base/errors.js';

const MAX_DEPTH = 64;
const TOKEN = /\s*(0x[0-9a-f]+|(?:\d*\.)?\d+(?:e[+-]?\d+)?|[a-z]+|\S)/gi;
const NUMBER = /^\.?\d/;

/** As in fio, a unit binds less tightly than `*`, so `1g/4k` is `(1g/4)k`. */
const UNIT_RANK = 2;
const NEGATION_RANK = 6;
const RANKS: Readonly<Record<string, number>> = { '+': 1, '-': 1, '*': 3, '/': 3, '^': 4, '%': 5 };
const MICROSECONDS: Readonly<Record<string, number>> = { us: 1, ms: 1e3, s: 1e6, m: 60e6, h: 3600e6, d: 86_400e6 };

export interface ArithmeticRules {
  /** Whether the units are those of time, in which case they count microseconds. */
  readonly isTime: boolean;
  /** The bytes in a `KiB`. A `k` is always 1024. */
  readonly iecBase: number;
  /** fio hands a value that has a keyword to `bc`, where `%` ranks with `*` and every quotient is whole. */
  readonly isBc: boolean;
}

/** A quotient of whole numbers is cut short, unless a number with a fraction joins it later. So both forms are kept. */
interface Operand {
  readonly value: number;
  readonly uncut: number;
  readonly hasFraction: boolean;
}

const OPERATIONS: Readonly<Record<string, (left: number, right: number) => number>> = {
  '+': (left, right) => left + right,
  '-': (left, right) => left - right,
  '*': (left, right) => left * right,
  '/': (left, right) => left / right,
  '%': (left, right) => left % right,
  '^': (left, right) => left ** right,
};

const literal = (value: number, hasFraction = false): Operand => ({ value, uncut: value, hasFraction });

function apply(operator: string, left: Operand, right: Operand, isBc: boolean): Operand {
  const operate = OPERATIONS[operator];
  const uncut = operate(left.uncut, right.uncut);
  if (isBc && operator === '/') return literal(Math.trunc(uncut));
  if (left.hasFraction || right.hasFraction) return literal(uncut, true);
  const value = Math.trunc(operate(left.value, right.value));
  return { value, uncut: operator === '%' ? value : uncut, hasFraction: false };
}

function scaleOf(unit: string, { isTime, iecBase }: ArithmeticRules): number | undefined {
  if (isTime) return Object.hasOwn(MICROSECONDS, unit) ? MICROSECONDS[unit] : undefined;
  if (!/^[kmgtp](i?b)?$/.test(unit)) return undefined;
  return (unit.endsWith('ib') ? iecBase : 1024) ** ('kmgtp'.indexOf(unit[0]) + 1);
}

export interface Evaluated {
  readonly value: number;
  /** The value if no quotient is cut short, for an option that takes a fraction. */
  readonly uncut: number;
  readonly hasUnit: boolean;
}

/** `label` names the option in an error. */
export function evaluate(text: string, label: string, rules: ArithmeticRules): Evaluated {
  const tokens = [...text.toLowerCase().matchAll(TOKEN)].map(([, token]) => token);
  const refuse = (cause: string, cure = `write it like ${rules.isTime ? '(2*30s)' : '(4*1024*1024) or (2*4k)'}`) =>
    invalid(`${label} is ${show(text)}, which ${cause}`, cure);
  const unexpected = (token: string | undefined) =>
    refuse(token === undefined ? 'ends too soon' : `has a stray ${show(token)}`);
  let at = 0;
  let hasUnit = false;

  function first(depth: number): Operand {
    const token = tokens.at(at++);
    if (token === '-') return apply('-', literal(0), expression(NEGATION_RANK, depth + 1), false);
    if (token !== undefined && NUMBER.test(token)) return literal(Number(token), /^\d*[.e]/.test(token));
    if (token !== '(') throw unexpected(token);
    const inner = expression(0, depth + 1);
    if (tokens.at(at) !== ')') throw unexpected(tokens.at(at));
    at++;
    return inner;
  }

  function expression(minRank: number, depth: number): Operand {
    if (depth > MAX_DEPTH) throw refuse(`is nested more than ${MAX_DEPTH} deep`, 'simplify it');
    let left = first(depth);
    while (at < tokens.length) {
      const token = tokens[at];
      const scale = scaleOf(token, rules);
      const ranked = rules.isBc && token === '%' ? '*' : token;
      const rank = scale !== undefined ? UNIT_RANK : Object.hasOwn(RANKS, ranked) ? RANKS[ranked] : -1;
      if (rank < minRank) break;
      at++;
      hasUnit ||= scale !== undefined;
      const right = scale !== undefined ? literal(scale) : expression(token === '^' ? rank : rank + 1, depth + 1);
      if ('/%'.includes(token) && right.value === 0) throw refuse('divides by zero', 'change the divisor');
      left = apply(scale === undefined ? token : '*', left, right, rules.isBc);
      if (!(Math.abs(left.value) <= Number.MAX_SAFE_INTEGER)) {
        throw refuse('leaves the range of numbers', 'keep each step under 2^53');
      }
    }
    return left;
  }

  const { value, uncut } = expression(0, 0);
  if (at < tokens.length) throw unexpected(tokens[at]);
  return { value: Math.trunc(value), uncut, hasUnit };
}
