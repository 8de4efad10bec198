// The part of a page that shows each job's way to its steady state.

import { formatCount, formatDuration, formatSize } from '../base/units.js';
import {
  allowedDistance,
  judgeWindow,
  METRIC_KEYS,
  meanRates,
  type SteadySample,
} from '../workload/results/steady-criterion.js';
import { describeRates, describeWindow, formatAgainstLimit, METRIC_NAMES } from '../workload/results/steady-wording.js';
import { ABSENT } from './facts.js';
import {
  type Axis,
  type Block,
  type ChartSeries,
  chart,
  heading,
  type Point,
  paragraph,
  type Shade,
  table,
  verdict,
  warning,
} from './render/document.js';
import type { SavedSteadyState } from './saved/result.js';

export interface NamedSteadyState {
  readonly name: string;
  readonly state: SavedSteadyState;
}

const MAX_VERDICTS = 10;
const MAX_CHARTS = 24;

const AXES = {
  iops: { label: 'IOPS', unit: 'count' },
  bw: { label: 'per second', unit: 'bytes' },
  lat: { label: 'mean latency', unit: 'ns' },
} as const satisfies Record<string, Axis>;

/** A warning for each job that never settled, and then the steady figures of the others. */
export function steadyAnswer(all: readonly NamedSteadyState[]): Block[] {
  const settled = all.filter(({ state }) => state.isAttained);
  const misses = all
    .filter(({ state }) => !state.isAttained)
    .map(({ name, state: { settings, window } }) =>
      warning(
        `${name} never reached a steady state, so its figures may not last: ${describeWindow(settings, window)}.`,
      ),
    );
  if (settled.length > MAX_VERDICTS) {
    return [...misses, verdict(`${settled.length} of ${all.length} jobs reached a steady state.`)];
  }
  const figures = settled.map(
    ({ name, state }) => `${name} at steady state: ${describeRates(meanRates(state.window))}.`,
  );
  return [...misses, ...figures.map(verdict)];
}

function rowOf({ name, state: { settings, window, isAttained, runtimeNs } }: NamedSteadyState): string[] {
  const { iops, bytesPerSecond, latencyNs } = meanRates(window);
  const judgement = judgeWindow(settings, window);
  return [
    name,
    isAttained ? 'reached' : 'never reached',
    ...(window.length > 0 ? [formatCount(iops), `${formatSize(bytesPerSecond)}/s`] : [ABSENT, ABSENT]),
    latencyNs > 0 ? formatDuration(latencyNs) : ABSENT,
    formatDuration(runtimeNs),
    formatDuration(settings.windowNs),
    `${METRIC_NAMES[settings.metric]} ${settings.isSlope ? 'slope' : 'deviation'}`,
    judgement === undefined ? ABSENT : formatAgainstLimit(settings, Math.abs(judgement.value)),
    formatAgainstLimit(settings, settings.limit),
  ];
}

function chartOf({ name, state: { settings, window, series, isAttained } }: NamedSteadyState): Block {
  const key = METRIC_KEYS[settings.metric];
  const middleOf = ({ endNs }: SteadySample) => endNs - settings.intervalNs / 2;
  const pointsOf = (samples: readonly SteadySample[]) => samples.map((each): Point => [middleOf(each), each[key]]);
  const [first, last] = [window.at(0), window.at(-1)];
  const way = [...series.filter(({ endNs }) => endNs < (first?.endNs ?? Infinity)), ...window.slice(0, 1)];
  const lines: ChartSeries[] = [
    {
      name: way.length > 1 ? 'the way there' : 'the way there (no samples)',
      points: way.length > 1 ? pointsOf(way) : [],
    },
    { name: 'the last window', points: pointsOf(window), style: window.length > 30 ? 'line' : 'marked' },
  ];
  const shades: Shade[] = [];
  const judgement = judgeWindow(settings, window);
  if (first !== undefined && last !== undefined) {
    const x = [first.endNs - settings.intervalNs, last.endNs] as const;
    shades.push({ x });
    if (judgement !== undefined) {
      const { mean, slope } = judgement;
      const distance = allowedDistance(settings, mean);
      const rise = settings.isSlope ? (slope * (window.length - 1)) / 2 : 0;
      const points: Point[] = [
        [middleOf(first), mean - rise],
        [middleOf(last), mean + rise],
      ];
      lines.push({
        name: settings.isSlope ? 'its trend, and the allowed band' : 'its mean, and the allowed band',
        points,
        style: 'dashed',
      });
      shades.push({ x, y: [Math.max(0, mean - distance), mean + distance] });
    }
  }
  const title = `${name}: ${isAttained ? 'steady' : 'NEVER STEADY'}`;
  return chart({ title, x: { label: 'time', unit: 'ns' }, y: AXES[settings.metric], series: lines, shades });
}

export function steadySection(all: readonly NamedSteadyState[]): Block[] {
  if (all.length === 0) return [];
  const header = ['job', 'steady state', 'IOPS', 'bandwidth', 'mean latency', 'ran for', 'window', 'criterion'];
  const sampled = all.filter(({ state }) => state.window.length + state.series.length > 0);
  const notes = [
    'These figures are the means over the last window. Those of the later sections cover the whole of each job, with its way there.',
    ...(sampled.length > MAX_CHARTS ? [`The charts show the first ${MAX_CHARTS} of ${sampled.length} jobs.`] : []),
    ...(sampled.some(({ state }) => state.series.length === 0) ? ["fio's JSON holds only the last window."] : []),
  ];
  return [
    heading('Steady state'),
    table([...header, 'found', 'limit'], all.map(rowOf)),
    paragraph(notes.join(' ')),
    ...sampled.slice(0, MAX_CHARTS).map(chartOf),
  ];
}
