import { formatCount, formatDuration, formatSize } from '../../base/units.js';
import { type Axis, formatShare, type Point, type Unit } from './document.js';

export const FORMATS: Readonly<Record<Unit, (value: number) => string>> = {
  ns: formatDuration,
  count: formatCount,
  bytes: formatSize,
  share: formatShare,
  plain: (value) => String(Number(value.toPrecision(4))),
};
const MAX_TICKS = 8;
const MIN_TICKS = 3;

export interface Scale {
  type: 'log' | 'linear';
  label: string;
  domain: [number, number];
  ticks: number[];
  tickFormat(value: number): string;
}

function logTicks(low: number, high: number): number[] {
  const first = Math.floor(Math.log10(low));
  const decades = Array.from({ length: Math.ceil(Math.log10(high)) - first + 1 }, (_, at) => 10 ** (first + at));
  const choices = [[1, 2, 5], [1]].map((steps) =>
    decades.flatMap((decade) => steps.map((step) => step * decade)).filter((tick) => tick >= low && tick <= high),
  );
  const stride = Math.ceil(decades.length / MAX_TICKS);
  return choices.find((ticks) => ticks.length <= MAX_TICKS) ?? choices[1].filter((_, at) => at % stride === 0);
}

/** The least round step that is at least `least`. A size is printed in powers of 1024, so its steps are powers of two. */
function roundStep(least: number, unit: Unit): number {
  if (unit === 'bytes') return 2 ** Math.ceil(Math.log2(least));
  const decade = 10 ** Math.floor(Math.log10(least));
  return decade * ([1, 2, 5].find((factor) => factor * decade >= least) ?? 10);
}

function linearTicks(low: number, high: number, unit: Unit, steps = MAX_TICKS): number[] {
  // A label has three digits, and so cannot show a finer step.
  const finest = 10 ** (Math.floor(Math.log10(Math.max(Math.abs(low), Math.abs(high)))) - 2);
  const step = roundStep(Math.max((high - low) / steps, finest), unit);
  const first = Math.ceil(low / step);
  return Array.from({ length: Math.floor(high / step) - first + 1 }, (_, at) => (first + at) * step);
}

function ticksOf({ log, unit }: Axis, [low, high]: readonly [number, number]): number[] {
  if (!log || high < 2 * low) return linearTicks(low, high, unit);
  const ticks = logTicks(low, high);
  // Even steps crowd together at the top of a logarithmic axis, so there must be fewer of them.
  return ticks.length >= MIN_TICKS ? ticks : linearTicks(low, high, unit, 5);
}

function domainOf(axis: Axis, values: readonly number[]): [number, number] {
  if (axis.domain !== undefined && axis.domain[0] < axis.domain[1]) return [...axis.domain];
  const low = values.reduce((a, b) => Math.min(a, b), Infinity);
  const high = values.reduce((a, b) => Math.max(a, b), -Infinity);
  if (axis.log) {
    const margin = Math.max(1.02, (high / low) ** 0.05);
    return values.length === 0 ? [1, 10] : [low / margin, high * margin];
  }
  return [Math.min(0, low), high > 0 ? high * 1.05 : 1];
}

/** Plot's options for an axis that must hold `values`. */
export function scaleOf(axis: Axis, values: readonly number[]): Scale {
  const domain = domainOf(axis, values);
  const labels = new Map(axis.ticks);
  return {
    type: axis.log ? 'log' : 'linear',
    label: axis.label,
    domain,
    ticks: axis.ticks
      ? [...labels.keys()].filter((tick) => tick >= domain[0] && tick <= domain[1])
      : ticksOf(axis, domain),
    tickFormat: (value) => labels.get(value) ?? (value === 0 ? '0' : FORMATS[axis.unit](value)),
  };
}

/** How far along its axis a value lies, from 0 to 1. */
export function fractionOf({ type, domain: [low, high] }: Scale, value: number): number {
  return type === 'log' ? Math.log(value / low) / Math.log(high / low) : (value - low) / (high - low);
}

export function fits(axis: Axis, value: number): boolean {
  return Math.abs(value) < 1e30 && (!axis.log || value > 1e-30);
}

/** At most `limit` of the points: the lowest and the highest of each run, so that a spike survives. */
export function thin(points: readonly Point[], limit: number): readonly Point[] {
  if (points.length <= limit) return points;
  const stride = Math.ceil(points.length / (limit / 2));
  const kept: Point[] = [];
  for (let start = 0; start < points.length; start += stride) {
    let low = start;
    let high = start;
    for (let at = start; at < Math.min(start + stride, points.length); at++) {
      if (points[at][1] < points[low][1]) low = at;
      if (points[at][1] >= points[high][1]) high = at;
    }
    kept.push(points[Math.min(low, high)], points[Math.max(low, high)]);
  }
  return kept;
}
