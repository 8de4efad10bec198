import { formatCount, formatDuration } from '../base/units.js';
import type { CoreCosts, CoreFigures } from '../simulation/core/core.js';
import type { ExperimentResult } from '../simulation/core/figures.js';
import {
  type Block,
  bars,
  formatShare,
  heading,
  paragraph,
  type Report,
  table,
  type Unit,
  verdict,
  warning,
} from './render/document.js';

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

type Ratio = ExperimentResult['ratios'][number];

/** The model reproduces a ratio if it comes within this share of the paper's. */
const TOLERANCE = 0.25;

const nameOf = ({ metric, of, over }: Ratio) => `${metric}, ${of} / ${over}`;
const agrees = ({ ours, paper }: Ratio) => Math.abs(ours / paper - 1) <= TOLERANCE;
const ratiosOf = ({ experiments }: FigureResult) => experiments.flatMap(({ ratios }) => ratios);

function standingOf(ratio: Ratio): string {
  if (ratio.fitted) return 'fitted';
  return agrees(ratio) ? `within ${formatShare(TOLERANCE)}` : 'not reproduced';
}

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
      ['ratio', 'ours', 'paper', 'ours is'],
      ratios.map((ratio) => [nameOf(ratio), ratio.ours.toFixed(2), ratio.paper.toFixed(2), standingOf(ratio)]),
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

/** A sentence for each figure in which the model misses a ratio that it was not fitted to. */
export function figureWarnings(figures: readonly FigureResult[]): string[] {
  return figures.flatMap((result) => {
    const misses = ratiosOf(result)
      .filter((ratio) => !ratio.fitted && !agrees(ratio))
      .map((ratio) => `${nameOf(ratio)} is ${ratio.ours.toFixed(2)} against the paper's ${ratio.paper.toFixed(2)}`);
    return misses.length > 0 ? [`the model does not reproduce Figure ${result.figure}: ${misses.join('; ')}`] : [];
  });
}

function summaryOf(figures: readonly FigureResult[]): string {
  const ratios = figures.flatMap(ratiosOf);
  const tests = ratios.filter((ratio) => !ratio.fitted);
  const fitted =
    `Fitted ratios: ${ratios.length - tests.length} of ${ratios.length}. ` +
    'A fitted ratio follows from costs that were chosen to match the paper, so it does not test the model.';
  if (tests.length === 0) return fitted;
  return `${fitted} Ratios that do test it, and are within ${formatShare(TOLERANCE)} of the paper's: ${tests.filter(agrees).length} of ${tests.length}.`;
}

export function figuresReport(costs: CoreCosts, figures: readonly FigureResult[]): Report {
  const setup =
    'Simulated in virtual time: the microbenchmarks of the calibrated interrupts paper, on one core. ' +
    `An interrupt costs ${formatDuration(costs.interruptNs)}, and ${formatDuration(costs.reapNs)} for each completion.`;
  const blocks = figures.flatMap(({ figure, experiments }) =>
    experiments.flatMap((one) => experimentBlocks(figure, one)),
  );
  return {
    answer: [verdict(summaryOf(figures)), ...figureWarnings(figures).map(warning)],
    details: [paragraph(setup), ...blocks],
  };
}
