// The microbenchmarks of Tai et al., "Optimizing Storage Performance with Calibrated Interrupts" (OSDI 2021).

import { Mark } from '../../base/request.js';
import { parseDrive } from '../../drive-model/settings.js';
import type { Rules } from '../../policies/moderation/rules.js';
import { type CoreCosts, type CoreFigures, type FioReader, SimulatedCore } from './core.js';
import { InterruptingDrive } from './drive.js';

/** Fitted to Figure 5 and to the latency of one thread in Figure 9; docs/simulation.md says how. */
export const FITTED_COSTS: CoreCosts = {
  interruptNs: 900,
  reapNs: 700,
  submitNs: 1600,
  systemCallNs: 300,
  switchNs: 500,
};

/** A drive's latency is the paper's figure for a blocking read, less the core's part of it. */
const DRIVES = {
  optane: { target: 'sim:latency=6us,jitter=10%,iops=575k', deltaNs: 6000 },
  // This drive completes requests in random order. If it kept their order, an urgent request would always complete just
  // after a barrier, and out-of-order delivery would have no completions to overtake.
  shuffling: { target: 'sim:latency=6us,jitter=10%,iops=575k,order=random', deltaNs: 6000 },
  p3700: { target: 'sim:latency=76us,jitter=10%,iops=450k', deltaNs: 15_000 },
};
type DriveName = keyof typeof DRIVES;

const THRESHOLD = 32;
const WARM_UP_NS = 5e6;
const DURATION_NS = 50e6;

const fixed = (timeoutNs: number, threshold = THRESHOLD): Rules => ({
  threshold,
  timeoutNs,
  adaptive: false,
  maxDelayNs: timeoutNs,
  annotations: undefined,
});
const adaptive = (deltaNs: number): Rules => ({ ...fixed(deltaNs), adaptive: true });
const calibrated = (deltaNs: number, outOfOrder: boolean): Rules => ({
  ...adaptive(deltaNs),
  annotations: { outOfOrder, strict: false, stormGapNs: 0 },
});

/** By the paper's names, in which `cint` has no out-of-order Urgent. */
const STRATEGIES = {
  default: (deltaNs) => fixed(deltaNs, 1),
  nvme100: () => fixed(100_000),
  nvme20: () => fixed(20_000),
  nvme6: () => fixed(6000),
  adaptive,
  cint: (deltaNs) => calibrated(deltaNs, false),
  'ooo-cint': (deltaNs) => calibrated(deltaNs, true),
} satisfies Record<string, (deltaNs: number) => Rules>;
type Strategy = keyof typeof STRATEGIES;

const METRICS = {
  'sync latency': (outcome) => outcome.sync.latencyNs ?? NaN,
  'async latency': (outcome) => outcome.async.latencyNs ?? NaN,
  'async IOPS': (outcome) => outcome.async.iops,
  interrupts: (outcome) => outcome.interruptsPerSecond,
  CPU: (outcome) => outcome.cpuShare,
} satisfies Record<string, (outcome: CoreFigures) => number>;

/**
 * A ratio that the paper states: one strategy's metric over another's. A fitted one follows from the figures that the
 * costs and the drives' latencies were chosen to match, and so does not test the model.
 */
type PaperRatio = readonly [metric: keyof typeof METRICS, of: Strategy, over: Strategy, paper: number, fit?: 'fitted'];

interface Experiment {
  readonly workload: string;
  readonly drive?: DriveName;
  readonly readers: readonly FioReader[];
  /** Holds the async reader to the rate that it reaches under `default`. */
  readonly throttled?: boolean;
  readonly claims: readonly PaperRatio[];
}

const SYNC: FioReader = { kind: 'sync', lastMark: Mark.urgent, depth: 1, batch: 1 };
const batches = (batch: number, depth = batch): FioReader => ({ kind: 'async', lastMark: Mark.barrier, depth, batch });
const threads = (count: number) => Array.from({ length: count }, () => batches(4));
const DEEP_MIX = [SYNC, batches(16, 256)];
const THREE: readonly Strategy[] = ['default', 'adaptive', 'cint'];
const FOUR: readonly Strategy[] = [...THREE, 'ooo-cint'];

// biome-ignore format: one claim a line reads as a table
const FIGURES = {
  5: { strategies: ['default', 'adaptive', 'nvme100', 'nvme20', 'nvme6'], experiments: [
    { workload: 'sync', readers: [SYNC], claims: [
      ['sync latency', 'adaptive', 'default', 16 / 10, 'fitted'],
      ['sync latency', 'nvme100', 'default', 110 / 10, 'fitted'],
    ] },
    { workload: 'async, depth 512', readers: [batches(16, 512)], claims: [
      ['async IOPS', 'adaptive', 'default', 1.35, 'fitted'],
      ['async IOPS', 'nvme6', 'default', 1.24, 'fitted'],
      ['interrupts', 'nvme20', 'adaptive', 1.7, 'fitted'],
      ['interrupts', 'nvme6', 'adaptive', 4.2, 'fitted'],
    ] },
  ] },
  7: { strategies: THREE, experiments: [
    { workload: 'sync beside async, depth 16', readers: [SYNC, batches(4, 16)], claims: [
      ['interrupts', 'default', 'cint', 2.7],
    ] },
  ] },
  9: { strategies: THREE, experiments: [
    { workload: 'batches of 4, 1 thread', readers: threads(1), claims: [
      ['interrupts', 'default', 'cint', 4.4],
      ['CPU', 'default', 'cint', 1.32],
      ['async latency', 'adaptive', 'cint', 29 / 22, 'fitted'],
    ] },
    { workload: 'batches of 4, 2 threads', readers: threads(2), claims: [['interrupts', 'default', 'cint', 3.4]] },
    { workload: 'batches of 4, 4 threads', readers: threads(4), claims: [['async IOPS', 'adaptive', 'cint', 1]] },
  ] },
  12: { strategies: FOUR, experiments: [
    { workload: 'sync beside async, depth 256', drive: 'shuffling', readers: DEEP_MIX, claims: [
      ['interrupts', 'ooo-cint', 'cint', 2.4],
      ['sync latency', 'ooo-cint', 'cint', 0.5],
    ] },
    { workload: 'the same, throttled', drive: 'shuffling', readers: DEEP_MIX, throttled: true, claims: [
      ['interrupts', 'ooo-cint', 'cint', 1.23],
      ['sync latency', 'ooo-cint', 'default', 1],
      ['CPU', 'ooo-cint', 'default', 0.7],
    ] },
  ] },
  16: { strategies: FOUR, experiments: [
    { workload: 'sync, Optane', readers: [SYNC], claims: [
      ['sync latency', 'cint', 'default', 1, 'fitted'],
      ['sync latency', 'cint', 'adaptive', 0.63, 'fitted'],
    ] },
    { workload: 'sync, P3700', drive: 'p3700', readers: [SYNC], claims: [
      ['sync latency', 'adaptive', 'default', 95 / 80, 'fitted'],
    ] },
    { workload: 'async, depth 256, Optane', readers: [batches(16, 256)], claims: [
      ['async IOPS', 'cint', 'default', 1.35, 'fitted'],
      ['async IOPS', 'cint', 'adaptive', 1],
      ['interrupts', 'default', 'cint', 13.5],
    ] },
    { workload: 'async, depth 256, P3700', drive: 'p3700', readers: [batches(16, 256)], claims: [
      ['interrupts', 'default', 'cint', 13.5],
    ] },
  ] },
} satisfies Record<number, { strategies: readonly Strategy[]; experiments: readonly Experiment[] }>;

export type FigureName = `${keyof typeof FIGURES}`;
export const FIGURE_NAMES = Object.keys(FIGURES) as FigureName[];

export interface ExperimentResult {
  readonly workload: string;
  readonly outcomes: readonly ({ readonly strategy: string } & CoreFigures)[];
  readonly ratios: readonly {
    metric: string;
    of: string;
    over: string;
    ours: number;
    paper: number;
    fitted: boolean;
  }[];
}

function simulate(
  driveName: DriveName,
  strategy: Strategy,
  readers: readonly FioReader[],
  costs: CoreCosts,
): CoreFigures {
  const { target, deltaNs } = DRIVES[driveName];
  const core = new SimulatedCore(
    new InterruptingDrive(parseDrive(target), STRATEGIES[strategy](deltaNs)),
    costs,
    readers,
  );
  core.run(WARM_UP_NS);
  return core.run(DURATION_NS);
}

function runExperiment(experiment: Experiment, strategies: readonly Strategy[], costs: CoreCosts): ExperimentResult {
  const { workload, drive = 'optane', claims } = experiment;
  const rateIops = experiment.throttled ? simulate(drive, 'default', experiment.readers, costs).async.iops : Infinity;
  const readers = experiment.readers.map((reader) => (reader.kind === 'async' ? { ...reader, rateIops } : reader));
  const outcomes = strategies.map((strategy) => ({ strategy, ...simulate(drive, strategy, readers, costs) }));
  const ratios = claims.map(([metric, of, over, paper, fit]) => {
    const value = (strategy: Strategy) => METRICS[metric](outcomes[strategies.indexOf(strategy)]);
    return { metric, of, over, ours: value(of) / value(over), paper, fitted: fit !== undefined };
  });
  return { workload, outcomes, ratios };
}

/** Runs the workloads of one figure under each of its strategies. The same costs always give the same result. */
export function runFigure(name: FigureName, costs: CoreCosts): ExperimentResult[] {
  const { strategies, experiments } = FIGURES[name];
  return experiments.map((experiment: Experiment) => runExperiment(experiment, strategies, costs));
}
