import { median } from '#lib/base/statistics.js';
import { formatCount } from '#lib/base/units.js';
import { atLeast } from '../bounds.js';
import { ratio } from '../rounds.js';

export function iopsCell(iops: readonly number[]): string {
  return formatCount(median(iops));
}

/** Our IOPS and their ratio to a peer's, which should be `least` or more. */
export function comparedCell(what: string, ours: readonly number[], theirs: readonly number[], least = 0): string {
  const times = ratio(ours, theirs);
  atLeast(what, times, least);
  return `${iopsCell(ours)}, ${times.toFixed(2)}x`;
}
