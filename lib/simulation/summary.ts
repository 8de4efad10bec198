import { quantile, total } from '../base/statistics.js';
import type { PolicyStats } from '../policies/policy.js';
import type { SimulationRun } from './simulate.js';

/** One entry of `policies` in the JSON of `qpair simulate`. */
export interface Summary {
  readonly policy: string;
  readonly ios: number;
  readonly overs: number;
  /** Sums over all requests, as shares of the total device latency. */
  readonly undersleep: number;
  readonly oversleep: number;
  readonly mean_device_ns: number;
  readonly mean_latency_ns: number;
  readonly p99_latency_ns: number;
  readonly cpu_share: number;
  readonly wakeups: number;
  readonly elapsed_ns: number;
  readonly stats: PolicyStats;
}

const share = (part: number, whole: number) => (whole === 0 ? 0 : part / whole);

export function summarize(policy: string, outcome: SimulationRun): Summary {
  const { deviceNs, observedNs } = outcome.timeline;
  const ios = deviceNs.length;
  const totalDeviceNs = total(deviceNs);
  return {
    policy,
    ios,
    overs: outcome.overs,
    undersleep: share(outcome.undersleepNs, totalDeviceNs),
    oversleep: share(outcome.oversleepNs, totalDeviceNs),
    mean_device_ns: Math.round(totalDeviceNs / ios),
    mean_latency_ns: Math.round(total(observedNs) / ios),
    p99_latency_ns: Math.round(quantile(observedNs.toSorted(), 0.99)),
    cpu_share: share(outcome.cpuNs, outcome.elapsedNs),
    wakeups: outcome.wakeups,
    elapsed_ns: Math.round(outcome.elapsedNs),
    stats: outcome.stats,
  };
}
