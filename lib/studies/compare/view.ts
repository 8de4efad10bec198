import { formatCount, formatDuration } from '../../base/units.js';
import { policyFacts, sideBySide } from '../../report/facts.js';
import {
  type Block,
  chart,
  distribution,
  formatShare,
  type Point,
  paragraph,
  table,
  verdict,
} from '../../report/render/document.js';
import { tailChart } from '../../report/results-charts.js';
import type { QpairRun } from '../../report/saved/fio-document.js';
import { percentileOfBins } from '../../report/saved/result.js';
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
  readonly qpair: QpairRun;
}

const list = (names: readonly string[]): string => new Intl.ListFormat('en-GB').format(names);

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

/** The cheapest policy that gives up at most a tenth of the best latency, if that saves half of the CPU. */
function cheaperAlternative(policies: readonly PolicySummary[], best: PolicySummary): string[] {
  const ratio = (one: PolicySummary, key: 'mean_ns' | 'cpu_ns_per_io') => one[key].median / best[key].median;
  return policies
    .filter((one) => ratio(one, 'mean_ns') <= 1.1 && ratio(one, 'cpu_ns_per_io') <= 0.5)
    .sort((a, b) => a.cpu_ns_per_io.median - b.cpu_ns_per_io.median)
    .slice(0, 1)
    .map((one) => {
      const [slower, cost] = [ratio(one, 'mean_ns') - 1, ratio(one, 'cpu_ns_per_io')].map(formatShare);
      return `${one.policy} is ${slower} slower, for ${cost} of that CPU.`;
    });
}

function advice({ policies, recommended }: Comparison, goal: 'latency' | 'cpu'): Block {
  const { policy, within_noise: tied } = recommended[goal];
  const [best] = policies.filter((one) => one.policy === policy);
  const [latency, cost] = [best.mean_ns, best.cpu_ns_per_io].map(({ median }) => formatDuration(median));
  const sentences = [
    `For ${goal === 'cpu' ? 'CPU' : goal}, use ${policy}: a mean of ${latency}, for ${cost} of CPU per I/O.`,
  ];
  if (tied.length > 0) {
    const other = goal === 'cpu' ? 'mean_ns' : 'cpu_ns_per_io';
    const [second] = policies
      .filter((one) => one === best || tied.includes(one.policy))
      .sort((a, b) => a[other].median - b[other].median);
    sentences.push(`Its difference from ${list(tied)} is within the noise.`);
    if (second !== best) {
      const virtue = goal === 'cpu' ? 'has the lowest latency' : 'takes the least CPU';
      sentences.push(`Of these, ${second.policy} ${virtue}: ${formatDuration(second[other].median)}.`);
    }
  }
  if (goal === 'latency')
    sentences.push(
      ...cheaperAlternative(
        policies.filter((one) => !tied.includes(one.policy)),
        best,
      ),
    );
  return verdict(sentences.join(' '));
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
      title: 'Latency against CPU, a dot for each round',
      x: { label: 'CPU, as a share of one core', unit: 'share' },
      y: { label: 'mean latency', unit: 'ns', log: true },
      series,
    }),
    { ...spread, x: { ...spread.x, domain: [fromNs / 1.05, toNs * 1.05] } },
    tailChart('Latency by percentile', tails),
  ];
}

export function comparisonBlocks(comparison: Comparison): Block[] {
  const { policies, unavailable } = comparison;
  const counted = policies.map(({ policy, policy_stats }) => ({ name: policy, facts: policyFacts(policy_stats) }));
  const sleeps = ({ facts }: (typeof counted)[number]) => facts.has('OVER');
  const warnings = [...new Set(policies.flatMap((one) => one.warnings))];
  return [
    paragraph(describeRun(comparison)),
    figuresTable(comparison),
    advice(comparison, 'latency'),
    advice(comparison, 'cpu'),
    ...charts(comparison),
    ...sideBySide('in the last round', counted.filter(sleeps)),
    ...sideBySide(
      'in the last round',
      counted.filter((column) => !sleeps(column)),
    ),
    ...unavailable.map(({ policy, reason }) => paragraph(`${policy} is not available: ${reason}`)),
    ...warnings.map((warning) => paragraph(`Warning: ${warning}`)),
  ];
}
