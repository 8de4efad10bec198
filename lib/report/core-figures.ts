import { formatCount, formatDuration } from '../base/units.js';
import type { CoreCosts, CoreFigures } from '../simulation/core/core.js';
import type { ExperimentResult } from '../simulation/core/figures.js';
import { type Block, bars, formatShare, heading, paragraph, table, type Unit } from './render/document.js';

export interface FigureResult {
  readonly figure: number;
  readonly experiments: readonly ExperimentResult[];
}

interface MetricColumn {
  readonly label: string;
  readonly unit: Unit;
  readonly format: (value: number) => string;
  /** Null where the workload has no such thread. */
  readonly value: (outcome: CoreFigures) => number | null;
}

const COLUMNS: readonly MetricColumn[] = [
  { label: 'sync latency', unit: 'ns', format: formatDuration, value: (outcome) => outcome.sync.latencyNs },
  { label: 'async IOPS', unit: 'count', format: formatCount, value: (outcome) => outcome.async.iops || null },
  { label: 'async latency', unit: 'ns', format: formatDuration, value: (outcome) => outcome.async.latencyNs },
  { label: 'interrupts/s', unit: 'count', format: formatCount, value: (outcome) => outcome.interruptsPerSecond },
  { label: 'CPU', unit: 'share', format: formatShare, value: (outcome) => outcome.cpuShare },
];

function experimentBlocks(figure: number, { workload, outcomes, ratios }: ExperimentResult): Block[] {
  const columns = COLUMNS.filter((column) => outcomes.some((outcome) => column.value(outcome) !== null));
  const cell = ({ value, format }: MetricColumn, outcome: CoreFigures) => format(value(outcome) ?? 0);
  return [
    heading(`Figure ${figure}: ${workload}`),
    table(
      ['strategy', ...columns.map((column) => column.label)],
      outcomes.map((outcome) => [outcome.strategy, ...columns.map((column) => cell(column, outcome))]),
    ),
    table(
      ['ratio', 'ours', 'paper'],
      ratios.map((ratio) => [
        `${ratio.metric}, ${ratio.of} / ${ratio.over}`,
        ratio.ours.toFixed(2),
        ratio.paper.toFixed(2),
      ]),
    ),
    ...columns.map(({ label, unit, value }) =>
      bars({
        title: label,
        x: { label, unit },
        parts: [label],
        bars: outcomes.map((outcome) => ({ name: outcome.strategy, values: [value(outcome) ?? 0] })),
      }),
    ),
  ];
}

export function figuresReport(costs: CoreCosts, figures: readonly FigureResult[]): Block[] {
  const setup =
    'Simulated in virtual time: the microbenchmarks of the calibrated interrupts paper, on one core. ' +
    `An interrupt costs ${formatDuration(costs.interruptNs)}, and ${formatDuration(costs.reapNs)} for each completion.`;
  const blocks = figures.flatMap(({ figure, experiments }) =>
    experiments.flatMap((one) => experimentBlocks(figure, one)),
  );
  return [paragraph(setup), ...blocks];
}
