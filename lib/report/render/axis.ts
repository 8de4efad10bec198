import { formatCount, formatDuration, formatSize } from '../../base/units.js';
import { type Axis, formatShare, type Point, type Unit } from './document.js';

const FORMATS: Readonly<Record<Unit, (value: number) => string>> = {
  ns: formatDuration,
  count: formatCount,
  bytes: formatSize,
  share: formatShare,
  plain: (value) => String(Number(value.toPrecision(4))),
};
const MAX_TICKS = 8;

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
  const choices = [[1, 1.5, 2, 3, 4, 5, 7], [1, 2, 5], [1, 3], [1]].map((steps) =>
    decades.flatMap((decade) => steps.map((step) => step * decade)).filter((tick) => tick >= low && tick <= high),
  );
  const stride = Math.ceil(decades.length / MAX_TICKS);
  return choices.find((ticks) => ticks.length <= MAX_TICKS) ?? choices[3].filter((_, at) => at % stride === 0);
}

/** Round steps, in the unit that the labels will use. */
function linearTicks(low: number, high: number, unit: Unit): number[] {
  const least = (high - low) / (MAX_TICKS - 1);
  const base = unit === 'bytes' && high >= 1024 ? 1024 ** Math.floor(Math.log2(high) / 10) : 1;
  const decade = base * 10 ** Math.floor(Math.log10(least / base));
  const step = decade * ([1, 2, 5].find((factor) => factor * decade >= least) ?? 10);
  const first = Math.ceil(low / step);
  return Array.from({ length: Math.floor(high / step) - first + 1 }, (_, at) => (first + at) * step);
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
  // Over a narrow range there are too few round multiples.
  const automatic = axis.log && domain[1] > 4 * domain[0] ? logTicks(...domain) : linearTicks(...domain, axis.unit);
  return {
    type: axis.log ? 'log' : 'linear',
    label: axis.label,
    domain,
    ticks: axis.ticks ? [...labels.keys()].filter((tick) => tick >= domain[0] && tick <= domain[1]) : automatic,
    tickFormat: (value) => labels.get(value) ?? (value === 0 ? '0' : FORMATS[axis.unit](value)),
  };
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
