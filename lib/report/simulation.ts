import { formatDuration } from '../base/units.js';
import type { RequestTimes } from '../simulation/simulate.js';
import type { Summary } from '../simulation/summary.js';
import {
  type Block,
  type Chart,
  chart,
  formatShare,
  heading,
  type Point,
  paragraph,
  table,
} from './render/document.js';
import { sleepFacts } from './sleep.js';

const MAX_POINTS = 300;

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

/** The report of `qpair simulate`. `setup` says what was simulated. */
export function simulationReport(setup: string, summaries: readonly Summary[], charts: readonly Chart[]): Block[] {
  const rows = summaries.map((each) => [
    each.policy,
    formatDuration(each.mean_latency_ns),
    formatDuration(each.p99_latency_ns),
    formatShare(each.cpu_share),
    formatShare(each.overs / each.ios),
    formatShare(each.undersleep),
    formatShare(each.oversleep),
  ]);
  const details = summaries.flatMap(({ policy, stats }) => {
    const facts = sleepFacts(stats);
    return facts.length === 0 ? [] : [heading(policy), table([], facts)];
  });
  return [
    paragraph(setup),
    table(['policy', 'mean latency', 'p99', 'CPU', 'OVER', 'undersleep', 'oversleep'], rows),
    paragraph(
      'OVER: the request was complete when the thread woke. Undersleep is spent polling, and oversleep is added ' +
        'to the latency; both are shares of the total device latency.',
    ),
    ...onSameAxes(charts),
    ...details,
  ];
}
