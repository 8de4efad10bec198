import { formatCount, formatDuration } from '../../base/units.js';
import { policyFacts, sideBySide } from '../../report/facts.js';
import {
  type Block,
  chart,
  distribution,
  formatShare,
  heading,
  type Point,
  paragraph,
  type Report,
  table,
  verdict,
  warning,
} from '../../report/render/document.js';
import { tailChart } from '../../report/results-charts.js';
import type { QpairRun } from '../../report/saved/fio-document.js';
import { percentileOfBins } from '../../report/saved/result.js';
import { EVEN_LATENCY_WARNING } from '../../report/sleep.js';
import { loadWarnings, type MachineLoad } from '../load.js';
import { adviceOn } from './advice.js';
import type { Spread } from './noise.js';
import type { PolicySummary, Recommendation } from './summary.js';

/** What `qpair compare --output-format=json` prints. */
export interface Comparison {
  readonly target: string;
  readonly workload: {
    readonly mixed: boolean;
    /** The options of each job, as `qpair bench` takes them. */
    readonly jobs: readonly Readonly<Record<string, string>>[];
    readonly rounds: number;
    readonly cpu: number;
    readonly contention: number;
  };
  readonly policies: readonly PolicySummary[];
  readonly unavailable: readonly { readonly policy: string; readonly reason: string }[];
  readonly recommended: { readonly latency: Recommendation; readonly cpu: Recommendation };
  readonly load: MachineLoad;
  readonly qpair: QpairRun;
}

const KEPT_CACHE_WARNING =
  'each run finds in the page cache what earlier ones read; --invalidate drops it before each run';

function withSpread({ median, min, max }: Spread, format: (value: number) => string): string {
  return `${format(median)} ±${median > 0 ? Math.round((50 * (max - min)) / median) : 0}%`;
}

function describeRun({ target, workload, policies }: Comparison): string {
  const [first, second] = workload.jobs;
  const work = workload.mixed
    ? `urgent ${first.bs} reads at ${first.rate_iops} IOPS and unmarked ones at ${second.rate_iops} IOPS on one queue`
    : `${first.bs} ${first.rw} at depth ${first.iodepth}`;
  const rivals = workload.contention > 0 ? ` beside ${workload.contention} busy threads` : '';
  const rounds = `${workload.rounds} ${workload.rounds === 1 ? 'round' : 'rounds'} of ${first.runtime}`;
  return (
    `${target} (${policies[0].engine}): ${work}, pinned to CPU ${workload.cpu}${rivals}. ` +
    `Each figure is the median of ${rounds}, ± half their range.` +
    (workload.mixed ? " Latency is the urgent reads'." : '')
  );
}

function figuresTable({ policies, workload }: Comparison): Block {
  const rows = policies.map((one) => [
    one.policy,
    withSpread(one.mean_ns, formatDuration),
    formatDuration(one.p50_ns.median),
    formatDuration(one.p99_ns.median),
    ...(one.background_mean_ns ? [formatDuration(one.background_mean_ns.median)] : []),
    withSpread(one.iops, formatCount),
    withSpread(one.cpu_ns_per_io, formatDuration),
    formatShare(one.cpu_share.median),
    one.wakeups_per_io.median.toFixed(2),
    one.polling,
  ]);
  const latencies = ['mean latency', 'p50', 'p99', ...(workload.mixed ? ['unmarked mean'] : [])];
  return table(['policy', ...latencies, 'IOPS', 'CPU per I/O', 'CPU', 'wake-ups per I/O', 'polling'], rows);
}

function charts({ policies }: Comparison): Block[] {
  const series = policies.map(({ policy, rounds }) => ({
    name: policy,
    style: 'dots' as const,
    points: rounds.map((round): Point => [round.cpu_share, round.mean_ns]),
  }));
  const tails = policies.map(({ policy, histogram }) => ({
    name: policy,
    percentile: (percent: number) => percentileOfBins(histogram, percent),
  }));
  const spread = distribution(
    'Latency distribution, to p99',
    policies.map(({ policy, histogram }) => ({ name: policy, bins: histogram })),
  );
  const fromNs = Math.min(...tails.map((tail) => tail.percentile(0)));
  const toNs = Math.max(...tails.map((tail) => tail.percentile(99)));
  return [
    chart({
      title: 'Latency against CPU: the median, and a faint dot for each round',
      x: { label: 'CPU, as a share of one core', unit: 'share' },
      y: { label: 'mean latency', unit: 'ns', log: true },
      series,
      labelled: true,
    }),
    { ...spread, x: { ...spread.x, domain: [fromNs / 1.05, toNs * 1.05] } },
    tailChart('Latency by percentile', tails),
  ];
}

export function comparisonReport(comparison: Comparison): Report {
  const { policies, unavailable, recommended, load, workload } = comparison;
  const counted = policies.map(({ policy, policy_stats }) => ({ name: policy, facts: policyFacts(policy_stats) }));
  const sleepers = counted.filter(({ facts }) => facts.has('OVER'));
  const tables = [sleepers, counted.filter((column) => !sleepers.includes(column))].flatMap((columns) =>
    sideBySide('in the last round', columns),
  );
  const [{ direct, invalidate }] = workload.jobs;
  const warnings = [
    ...loadWarnings(load),
    ...new Set(policies.flatMap((one) => one.warnings)),
    ...(direct === '0' && invalidate === '0' ? [KEPT_CACHE_WARNING] : []),
    ...(policies[0].engine === 'sim' && sleepers.length > 0 ? [EVEN_LATENCY_WARNING] : []),
    ...unavailable.map(({ policy, reason }) => `${policy} is not available: ${reason}`),
  ];
  return {
    answer: [...adviceOn(policies, recommended.latency).map(verdict), ...warnings.map(warning)],
    details: [
      heading('Latency and CPU'),
      paragraph(describeRun(comparison)),
      figuresTable(comparison),
      ...charts(comparison),
      ...(tables.length > 0 ? [heading('What the policies counted'), ...tables] : []),
    ],
  };
}
