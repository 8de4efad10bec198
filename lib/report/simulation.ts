import { formatDuration } from '../base/units.js';
import type { RequestTimes } from '../simulation/simulate.js';
import type { Summary } from '../simulation/summary.js';
import { sideBySide } from './facts.js';
import {
  type Chart,
  chart,
  formatList,
  formatShare,
  heading,
  type Point,
  paragraph,
  type Report,
  table,
  verdict,
  warning,
} from './render/document.js';
import { EVEN_LATENCY_WARNING, sleepFacts } from './sleep.js';

const MAX_POINTS = 300;
/** Figures within this share of each other are as good as equal. */
const TIE_SHARE = 0.01;
const WAITING_ONLY_WARNING = 'CPU here is only the time spent polling and waking, so a real run takes more';

/** A long run is drawn as the means of stretches of requests: the lines of single ones would hide each other. */
export function timelineChart(title: string, { submittedNs, deviceNs, sleepNs, observedNs }: RequestTimes): Chart {
  const length = Math.ceil(submittedNs.length / MAX_POINTS);
  const means = (values: Float64Array) =>
    Array.from({ length: Math.ceil(values.length / length) }, (_, at): Point => {
      const stretch = values.subarray(at * length, (at + 1) * length);
      return [submittedNs[at * length], stretch.reduce((sum, value) => sum + value, 0) / stretch.length];
    });
  return chart({
    title,
    x: { label: 'time', unit: 'ns' },
    y: { label: length === 1 ? 'each request' : `mean of ${length} requests`, unit: 'ns' },
    series: [
      { name: 'device latency', points: means(deviceNs) },
      { name: 'sleep', points: means(sleepNs) },
      { name: 'observed latency', points: means(observedNs), style: 'dashed' },
    ],
  });
}

/** Gives the charts the same axes, so that they can be compared by eye. A wide range of latencies gets a log scale. */
export function onSameAxes(charts: readonly Chart[]): Chart[] {
  const points = charts.flatMap(({ series }) => series.flatMap((each) => each.points));
  const endNs = points.reduce((max, [x]) => Math.max(max, x), 1);
  const topNs = 1.05 * points.reduce((max, [, y]) => Math.max(max, y), 1);
  const latencies = charts.flatMap(({ series }) => series[0].points.map(([, y]) => y)).sort((a, b) => a - b);
  const usualNs = latencies[latencies.length >> 2];
  const log = usualNs > 0 && topNs > 20 * usualNs;
  return charts.map((each) => ({
    ...each,
    x: { ...each.x, domain: [0, endNs] },
    y: log ? { ...each.y, log, domain: [usualNs / 10, topNs] } : { ...each.y, domain: [0, topNs] },
    series: each.series.map((line) => ({
      ...line,
      points: log ? line.points.map(([x, y]): Point => [x, Math.max(y, usualNs / 10)]) : line.points,
    })),
  }));
}

function lowest(summaries: readonly Summary[], key: 'mean_latency_ns' | 'cpu_share'): Summary[] {
  const sorted = summaries.toSorted((a, b) => a[key] - b[key]);
  return sorted.filter((each) => each[key] <= sorted[0][key] * (1 + TIE_SHARE));
}

function verdictsOn(summaries: readonly Summary[]): string[] {
  const names = (some: readonly Summary[]) => formatList(some.map(({ policy }) => policy));
  const figures = ({ mean_latency_ns, cpu_share }: Summary) =>
    `a mean of ${formatDuration(mean_latency_ns)}, for ${formatShare(cpu_share)} of a core`;
  if (summaries.length === 1) return [`${summaries[0].policy} has ${figures(summaries[0])}.`];
  const goals = [
    { title: 'The lowest latency', key: 'mean_latency_ns', other: 'cpu_share', virtue: 'takes the least CPU' },
    { title: 'The least CPU', key: 'cpu_share', other: 'mean_latency_ns', virtue: 'has the lowest latency' },
  ] as const;
  return goals.map(({ title, key, other, virtue }) => {
    const leaders = lowest(summaries, key);
    if (leaders.length === 1) return `${title}: ${names(leaders)}, with ${figures(leaders[0])}.`;
    const tie = `${title}: ${names(leaders)}, within ${formatShare(TIE_SHARE)} of each other.`;
    const better = lowest(leaders, other);
    return better.length === 1 ? `${tie} Of these, ${names(better)} ${virtue}: ${figures(better[0])}.` : tie;
  });
}

/** The report of `qpair simulate`. `setup` says what was simulated. */
export function simulationReport(setup: string, summaries: readonly Summary[], charts: readonly Chart[]): Report {
  const rows = summaries.map((each) => [
    each.policy,
    formatDuration(each.mean_latency_ns),
    formatDuration(each.p99_latency_ns),
    formatShare(each.cpu_share),
    formatShare(each.overs / each.ios),
    formatShare(each.undersleep),
    formatShare(each.oversleep),
  ]);
  const sleepers = summaries.map(({ policy, stats }) => ({ name: policy, facts: new Map(sleepFacts(stats)) }));
  const counted = sleepers.flatMap((column) => sideBySide('', [column]));
  const warnings = [WAITING_ONLY_WARNING, ...(counted.length > 0 ? [EVEN_LATENCY_WARNING] : [])];
  return {
    answer: [...verdictsOn(summaries).map(verdict), ...warnings.map(warning)],
    details: [
      heading('Latency and CPU'),
      paragraph(setup),
      table(['policy', 'mean latency', 'p99', 'CPU', 'OVER', 'undersleep', 'oversleep'], rows),
      paragraph(
        'OVER: the request was complete when the thread woke. Undersleep is spent polling, and oversleep is added ' +
          'to the latency; both are shares of the total device latency.',
      ),
      ...onSameAxes(charts),
      ...(counted.length > 0 ? [heading('What the policies counted'), ...counted] : []),
    ],
  };
}
