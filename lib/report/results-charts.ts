import {
  type Axis,
  type Bin,
  type Block,
  type ChartSeries,
  chart,
  distribution,
  type Point,
  paragraph,
} from './render/document.js';
import { percentileOf, type SavedDirection } from './saved/result.js';

export interface NamedFlow {
  readonly name: string;
  readonly flow: SavedDirection;
}

/** As many as have a colour of their own. */
const FLOWS_PER_CHART = 10;
const MAX_CHARTED_FLOWS = 60;
const TAIL_PERCENTS = [50, 60, 70, 80, 90, 95, 98, 99, 99.5, 99.8, 99.9, 99.95, 99.98, 99.99];

/** Percentiles spaced by their number of nines. */
const NINES: Axis = {
  label: 'percentile',
  unit: 'plain',
  log: true,
  domain: [1.8, 12_000],
  ticks: [50, 90, 99, 99.9, 99.99].map((percent) => [100 / (100 - percent), `p${percent}`]),
};

/** The tail of each distribution, which the chart of the whole cannot show. */
export function tailChart(
  title: string,
  sets: readonly { name: string; percentile(percent: number): number | undefined }[],
): Block {
  const series = sets.map(({ name, percentile }): ChartSeries => {
    const points = TAIL_PERCENTS.map((percent): Point => [100 / (100 - percent), percentile(percent) ?? Number.NaN]);
    return { name, points, style: 'marked' };
  });
  return chart({ title, x: NINES, y: { label: 'latency', unit: 'ns', log: true }, series });
}

function overTime({ name, flow }: NamedFlow, key: 'iops' | 'bytesPerSecond'): ChartSeries {
  const { series } = flow;
  if (series === undefined) {
    return { name: `${name} (mean)`, style: 'dashed', points: [0, flow.runtimeNs].map((at): Point => [at, flow[key]]) };
  }
  return { name, points: series[key].map((rate, index): Point => [(index + 0.5) * series.intervalNs, rate]) };
}

/** Without a histogram, the steps between the recorded percentiles stand in for one. */
function binsOf({ bins, percentiles, latency }: SavedDirection): readonly Bin[] {
  if (bins.length > 0 || percentiles.size === 0) return bins;
  const steps = [...percentiles, [100, latency?.maxNs ?? 0]];
  return steps.map(([percent, ns], index): Bin => [ns, percent - (steps[index - 1]?.[0] ?? 0)]);
}

function chartsOf(flows: readonly NamedFlow[]): Block[] {
  const x: Axis = { label: 'time', unit: 'ns' };
  const rates = (key: 'iops' | 'bytesPerSecond') => flows.map((flow) => overTime(flow, key));
  const spreads = flows.map(({ name, flow }) => ({ name, bins: binsOf(flow) }));
  const tails = flows.map(({ name, flow }) => ({ name, percentile: (percent: number) => percentileOf(flow, percent) }));
  return [
    chart({ title: 'IOPS over time', x, y: { label: 'IOPS', unit: 'count' }, series: rates('iops') }),
    chart({
      title: 'Bandwidth over time',
      x,
      y: { label: 'per second', unit: 'bytes' },
      series: rates('bytesPerSecond'),
    }),
    distribution('Latency distribution', spreads),
    tailChart('Latency by percentile', tails),
  ];
}

export function flowCharts(flows: readonly NamedFlow[]): Block[] {
  const blocks: Block[] = [];
  for (let start = 0; start < Math.min(flows.length, MAX_CHARTED_FLOWS); start += FLOWS_PER_CHART) {
    blocks.push(...chartsOf(flows.slice(start, start + FLOWS_PER_CHART)));
  }
  if (flows.length > MAX_CHARTED_FLOWS) {
    blocks.push(paragraph(`The charts show the first ${MAX_CHARTED_FLOWS} of ${flows.length} rows.`));
  }
  if (flows.some(({ flow }) => flow.series === undefined)) {
    blocks.push(paragraph("fio's JSON has no figures over time, so a dashed line shows its mean."));
  }
  return blocks;
}
