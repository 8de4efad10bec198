// What `qpair compare` recommends, in words.

import { formatDuration } from '../../base/units.js';
import { formatList, formatShare } from '../../report/render/document.js';
import { type Criterion, leadersOf, type PolicySummary, type Recommendation } from './summary.js';

interface Goal {
  readonly name: string;
  readonly key: Criterion;
  readonly superlative: string;
}

const LATENCY: Goal = { name: 'latency', key: 'mean_ns', superlative: 'the lowest latency' };
const CPU: Goal = { name: 'CPU', key: 'cpu_ns_per_io', superlative: 'the least CPU per I/O' };

const namesOf = (some: readonly PolicySummary[]) => formatList(some.map(({ policy }) => policy));

function figuresOf({ mean_ns, cpu_ns_per_io }: PolicySummary): string {
  return `a mean of ${formatDuration(mean_ns.median)}, for ${formatDuration(cpu_ns_per_io.median)} of CPU per I/O`;
}

/** The cheapest policy that gives up at most a tenth of the best latency, if it takes half the CPU of every leader. */
function cheaperAlternative(policies: readonly PolicySummary[], leaders: readonly PolicySummary[]): string[] {
  const [best] = leaders;
  const ratio = (one: PolicySummary, other: PolicySummary, key: Criterion) => one[key].median / other[key].median;
  return policies
    .filter(
      (one) => ratio(one, best, LATENCY.key) <= 1.1 && leaders.every((other) => ratio(one, other, CPU.key) <= 0.5),
    )
    .sort((a, b) => a.cpu_ns_per_io.median - b.cpu_ns_per_io.median)
    .slice(0, 1)
    .map((one) => {
      const [slower, cost] = [ratio(one, best, LATENCY.key) - 1, ratio(one, best, CPU.key)].map(formatShare);
      return `${one.policy} is ${slower} slower than ${best.policy}, for ${cost} of its CPU.`;
    });
}

/** The other goal may still tell tied policies apart, if it passes the same test. */
function describeTie(tied: readonly PolicySummary[], count: number, goal: Goal, other: Goal): string[] {
  const who = tied.length === count && count > 2 ? `all ${count} policies` : namesOf(tied);
  const tie = `For ${goal.name}, qpair cannot tell which is best: ${who} are within the noise${tied.length < count ? ', ahead of the rest' : ''}.`;
  const better = leadersOf(tied, other.key);
  if (better.length === tied.length) return [tie, 'More --rounds or a longer --runtime may tell them apart.'];
  const claim = better.length === 1 ? `has ${other.superlative}: ${figuresOf(better[0])}` : `have ${other.superlative}`;
  return [tie, `Of these, ${namesOf(better)} ${claim}.`];
}

function adviceFor(policies: readonly PolicySummary[], goal: Goal, other: Goal): string {
  const leaders = leadersOf(policies, goal.key);
  const sentences =
    leaders.length === 1
      ? [`For ${goal.name}, use ${leaders[0].policy}: ${figuresOf(leaders[0])}.`]
      : describeTie(leaders, policies.length, goal, other);
  return [...sentences, ...(goal === LATENCY ? cheaperAlternative(policies, leaders) : [])].join(' ');
}

/** A paragraph for latency and one for CPU, or a single one where the run supports neither. */
export function adviceOn(policies: readonly PolicySummary[], { cannot_tell }: Recommendation): string[] {
  if (cannot_tell === 'busy') {
    return [
      'qpair cannot tell which policy is best, because the machine was busy, which slows some policies more than others.',
    ];
  }
  if (policies.length === 1) return [`Only ${policies[0].policy} ran, with ${figuresOf(policies[0])}.`];
  if (policies[0].rounds.length === 1) {
    return ['qpair cannot tell which policy is best, because one round does not show the noise. Give more --rounds.'];
  }
  return [adviceFor(policies, LATENCY, CPU), adviceFor(policies, CPU, LATENCY)];
}
