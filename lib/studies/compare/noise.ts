import { median, total } from '../../base/statistics.js';

/** A figure over the rounds. */
export interface Spread {
  readonly median: number;
  readonly min: number;
  readonly max: number;
}

/**
 * The critical values of Student's t for a two-sided 95% test, by degrees of freedom from 1. With more degrees of
 * freedom the last value is used, which only makes the test stricter.
 */
const STUDENT_T = [12.71, 4.3, 3.18, 2.78, 2.57, 2.45, 2.36, 2.31, 2.26, 2.23, 2.2, 2.18, 2.16, 2.14, 2.13];
/** However steady the rounds are, a difference this small is no reason to choose. */
const LEAST_DIFFERENCE = 0.01;

export function spreadOf(values: readonly number[]): Spread {
  return { median: median(values), min: Math.min(...values), max: Math.max(...values) };
}

function significant(values: readonly number[]): boolean {
  const mean = total(values) / values.length;
  const variance = total(values.map((value) => (value - mean) ** 2)) / (values.length - 1);
  const t = STUDENT_T[Math.min(values.length - 1, STUDENT_T.length) - 1];
  return mean > Math.max(t * Math.sqrt(variance / values.length), Math.log1p(LEAST_DIFFERENCE));
}

/**
 * Whether `values` are higher than `others` by more than the noise. Figures of one round are paired, so that drift in
 * the machine cancels, and a t-test is made on the logarithms of their ratios. One round proves nothing.
 */
export function clearlyHigher(values: readonly number[], others: readonly number[]): boolean {
  if (values.length < 2) return false;
  const ratios = values.map((value, round) => Math.log(value / others[round]));
  // One stalled round can widen the interval past zero although every round agrees. From five rounds on, agreement
  // is itself beyond chance: 1 in 32.
  return significant(ratios) || (ratios.length >= 5 && Math.min(...ratios) > Math.log1p(LEAST_DIFFERENCE));
}
