const NS_PER_UNIT: readonly (readonly [RegExp, number])[] = [
  [/^(ns|nsecs?|nanos|nanoseconds?)$/, 1],
  [/^([uμ]s|[uμ]secs?|micros|microseconds?)$/, 1e3],
  [/^(ms|msecs?|millis|milliseconds?)$/, 1e6],
  [/^(s|secs?|seconds?)$/, 1e9],
];

/** The nanoseconds in the unit that a lower-case word names. */
export function unitNs(word: string): number | undefined {
  return NS_PER_UNIT.find(([pattern]) => pattern.test(word))?.[1];
}

/** A number as written, with its points and commas, and its own unit if it has one. */
export interface Quantity {
  readonly digits: string;
  readonly unitNs: number | undefined;
}

const PLAIN = /^\d+(\.\d+)?$/;
const QUANTITY = /^\+?([.,]?\d[\d.,]*(?:e[+-]?\d+)?) ?([a-zμ]*)$/;

export function quantityOf(cell: string | undefined): Quantity | undefined {
  if (cell === undefined || cell.length > 200) return undefined;
  if (PLAIN.test(cell)) return { digits: cell, unitNs: undefined };
  const text = cell
    .replace(/\s+#.*/, '')
    .replace(/(?<=\d)([\u00a0\u2009\u202f'’](?=\d{3})| (?=(\d{3} )*\d{3},))/g, '')
    .normalize('NFKC')
    .toLowerCase()
    .replace(/\s+/g, ' ');
  const match = QUANTITY.exec(text);
  if (match === null || (match[2] !== '' && unitNs(match[2]) === undefined)) return undefined;
  return { digits: match[1], unitNs: unitNs(match[2]) };
}

export type DecimalMark = '.' | ',';

const FORMS = {
  '.': /^(\d*|[1-9]\d{0,2}(,\d{3})+)(\.\d*)?(e[+-]?\d+)?$/,
  ',': /^(\d*|[1-9]\d{0,2}(\.\d{3})+)(,\d*)?(e[+-]?\d+)?$/,
};

/**
 * The value of `digits` where `mark` is the decimal mark and the other one groups thousands; NaN if they do not fit.
 */
export function amountOf(digits: string, mark: DecimalMark): number {
  if (!FORMS[mark].test(digits)) return Number.NaN;
  return Number(mark === '.' ? digits.replaceAll(',', '') : digits.replaceAll('.', '').replace(',', '.'));
}

/** The decimal mark that `digits` prove; undefined if they can be read with both, as `1,234` can, or with neither. */
export function provenMark(digits: string): DecimalMark | undefined {
  const point = FORMS['.'].test(digits);
  if (point === FORMS[','].test(digits)) return undefined;
  return point ? '.' : ',';
}
