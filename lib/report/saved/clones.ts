import { total } from '../../base/statistics.js';
import type { Percentiles, Rates, SavedDirection, SavedJob } from './result.js';

const highest = (values: readonly number[]): number => values.reduce((a, b) => Math.max(a, b), 0);

/** Undefined unless every part is there. */
function every<T>(parts: readonly (T | undefined)[]): T[] | undefined {
  const present = parts.filter((part) => part !== undefined);
  return present.length === parts.length ? present : undefined;
}

export function groupBy<T>(items: readonly T[], keyOf: (item: T) => string): T[][] {
  const groups = new Map<string, T[]>();
  for (const item of items) {
    const key = keyOf(item);
    if (!groups.has(key)) groups.set(key, []);
    groups.get(key)?.push(item);
  }
  return [...groups.values()];
}

/**
 * Merges the clones' percentiles by taking the highest of each. They cannot be merged exactly without histograms, and
 * the highest is never below the true value.
 */
function slowest(parts: readonly Percentiles[]): Percentiles {
  const shared = [...parts[0].keys()].filter((percent) => parts.every((part) => part.has(percent)));
  return new Map(shared.map((percent) => [percent, highest(parts.map((part) => part.get(percent) ?? 0))]));
}

function addRates(parts: readonly Rates[]): Rates {
  const intervalNs = highest(parts.map((part) => part.intervalNs));
  const add = (key: 'iops' | 'bytesPerSecond') => {
    const sums: number[] = [];
    for (const part of parts) {
      const share = part.intervalNs / intervalNs;
      for (const [index, rate] of part[key].entries()) {
        const at = Math.floor(index * share);
        sums[at] = (sums[at] ?? 0) + rate * share;
      }
    }
    return sums;
  };
  return { intervalNs, iops: add('iops'), bytesPerSecond: add('bytesPerSecond') };
}

function mergeFlows(parts: readonly SavedDirection[]): SavedDirection {
  const ios = total(parts.map((part) => part.ios));
  const latencies = every(parts.map((part) => part.latency));
  const series = every(parts.map((part) => part.series));
  const binned = parts.every((part) => part.bins.length > 0);
  return {
    direction: parts[0].direction,
    ios,
    iops: total(parts.map((part) => part.iops)),
    bytesPerSecond: total(parts.map((part) => part.bytesPerSecond)),
    runtimeNs: highest(parts.map((part) => part.runtimeNs)),
    latency: latencies && {
      meanNs: total(latencies.map((part, at) => part.meanNs * parts[at].ios)) / ios,
      maxNs: highest(latencies.map((part) => part.maxNs)),
    },
    percentiles: binned ? new Map() : slowest(parts.map((part) => part.percentiles)),
    bins: binned ? parts.flatMap((part) => part.bins).sort((a, b) => a[0] - b[0]) : [],
    duePercentiles: slowest(parts.map((part) => part.duePercentiles)),
    series: series && addRates(series),
  };
}

/** One job for the entries that `numjobs` leaves when there is no `group_reporting`. */
export function mergeClones(clones: readonly SavedJob[]): SavedJob {
  if (clones.length === 1) return clones[0];
  const flows = clones.flatMap((clone) => clone.flows);
  const ios = clones.map((clone) => total(clone.flows.map((flow) => flow.ios)));
  const costs = every(clones.map((clone) => clone.cpuNsPerIo));
  const wakeups = every(clones.map((clone) => clone.wakeups));
  return {
    ...clones[0],
    clones: clones.length,
    error: clones.find((clone) => clone.error !== undefined)?.error,
    flows: groupBy(flows, (flow) => flow.direction).map(mergeFlows),
    userShare: total(clones.map((clone) => clone.userShare)) / clones.length,
    systemShare: total(clones.map((clone) => clone.systemShare)) / clones.length,
    switches: total(clones.map((clone) => clone.switches)),
    cpuNsPerIo: costs && total(costs.map((cost, at) => cost * ios[at])) / Math.max(1, total(ios)),
    wakeups: wakeups && total(wakeups),
    warnings: [...new Set(clones.flatMap((clone) => clone.warnings))],
  };
}
