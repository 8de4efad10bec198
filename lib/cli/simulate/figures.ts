// The part of `qpair simulate` that models a core with a cost per interrupt.

import { invalid } from '../../base/errors.js';
import type { Arguments, OptionSpecs } from '../../base/input/arguments.js';
import { number, oneOf } from '../../base/input/check.js';
import { parseDuration } from '../../base/units.js';
import { type FigureResult, figuresReport, figureWarnings } from '../../report/core-figures.js';
import type { CoreCosts } from '../../simulation/core/core.js';
import { FIGURE_NAMES, FITTED_COSTS, type FigureName, runFigure } from '../../simulation/core/figures.js';
import { guardFiles } from '../shared/file-guard.js';
import { publish } from '../shared/publish.js';

const MAX_INTERRUPT_NS = 100_000;

export const CORE_OPTIONS: OptionSpecs = {
  figure: {
    value: 'LIST',
    help: `model a core, and run figures of the calibrated interrupts paper: ${FIGURE_NAMES.join(', ')} or all`,
  },
  'interrupt-cost': { value: 'TIME', help: `what an interrupt costs that core (${FITTED_COSTS.interruptNs}ns)` },
};

function readFigures(args: Arguments): FigureName[] {
  const typed = args.values('figure').flatMap((list) => list.split(','));
  const names = typed.map((name) => oneOf([...FIGURE_NAMES, 'all'])(name.trim(), '--figure'));
  return FIGURE_NAMES.filter((name) => names.length === 0 || names.includes(name) || names.includes('all'));
}

function readCosts(args: Arguments): CoreCosts {
  const text = args.value('interrupt-cost');
  if (text === undefined) return FITTED_COSTS;
  const costNs = parseDuration(text, '--interrupt-cost', 'us');
  return { ...FITTED_COSTS, interruptNs: number(0, MAX_INTERRUPT_NS)(costNs, '--interrupt-cost, in ns,') };
}

function toDocument(costs: CoreCosts, figures: readonly FigureResult[]): object {
  const experiments = figures.flatMap(({ figure, experiments }) =>
    experiments.map(({ workload, outcomes, ratios }) => ({
      figure,
      workload,
      strategies: outcomes.map((outcome) => ({
        name: outcome.strategy,
        sync_iops: outcome.sync.iops,
        sync_latency_ns: outcome.sync.latencyNs,
        async_iops: outcome.async.iops,
        async_latency_ns: outcome.async.latencyNs,
        interrupts_per_second: outcome.interruptsPerSecond,
        cpu_share: outcome.cpuShare,
      })),
      ratios,
    })),
  );
  return { format: 1, interrupt_cost_ns: costs.interruptNs, experiments, warnings: figureWarnings(figures) };
}

export async function runCore(args: Arguments): Promise<number> {
  const allowed = [...Object.keys(CORE_OPTIONS), 'html', 'output-format'];
  const stray = args.options.find(({ name }) => !allowed.includes(name));
  if (stray !== undefined || args.positionals.length > 0) {
    const what = stray === undefined ? 'the device model' : `--${stray.name}`;
    throw invalid("each of the paper's figures has its own drive, workload and strategies", `leave out ${what}`);
  }
  args.wantsJson();
  const costs = readCosts(args);
  const names = readFigures(args);
  await guardFiles(args, {});

  const figures = names.map((name) => ({ figure: Number(name), experiments: runFigure(name, costs) }));
  const json = JSON.stringify(toDocument(costs, figures), null, 2);
  await publish(args, { title: 'qpair simulate', json, report: figuresReport(costs, figures) });
  return 0;
}
