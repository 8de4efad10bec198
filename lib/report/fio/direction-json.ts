// The figures of one direction of a job, as fio's JSON has them.

import { deviationNs, type Latencies, meanNs, percentileNs } from '../../base/histogram.js';
import { total } from '../../base/statistics.js';
import type { LatencyPart } from '../../workload/jobs/fields/reporting.js';
import { iopsOf, type JobResult, perSecond } from '../../workload/results/result.js';
import type { FioDirection, FioLatency } from '../saved/fio-document.js';
import { measuredIn, type SectionName, samplesOf } from './sections.js';

export const round = (value: number) => Number(value.toFixed(6));
export const percentOf = (part: number, whole: number) => (whole > 0 ? round((100 * part) / whole) : 0);

export function fioLatency(latencies: Latencies, percents: readonly number[], hasBins = false): FioLatency {
  const { minNs, maxNs, count, buckets } = latencies;
  const percentile = Object.fromEntries(percents.map((each) => [each.toFixed(6), percentileNs(latencies, each)]));
  return {
    min: minNs,
    max: maxNs,
    mean: round(meanNs(latencies)),
    stddev: round(deviationNs(latencies)),
    N: count,
    ...(count > 0 && percents.length > 0 && { percentile }),
    ...(count > 0 && hasBins && { bins: Object.fromEntries(buckets) }),
  };
}

function spread(samples: readonly number[]) {
  const mean = samples.length > 0 ? total(samples) / samples.length : 0;
  const squares = total(samples.map((sample) => (sample - mean) ** 2));
  return {
    min: samples.length > 0 ? Math.floor(Math.min(...samples)) : 0,
    max: Math.ceil(Math.max(0, ...samples)),
    mean: round(mean),
    deviation: samples.length > 1 ? round(Math.sqrt(squares / (samples.length - 1))) : 0,
    count: samples.length,
  };
}

export function bandwidthIn(result: JobResult, section: SectionName): number {
  const measured = measuredIn(result, section);
  return perSecond(measured, measured.bytes);
}

/** `groupBandwidth` is the sum of `bandwidthIn` over the job's group. `bins` is for fio's `json+`. */
export function fioDirection(
  result: JobResult,
  section: SectionName,
  groupBandwidth: number,
  bins: boolean,
): FioDirection {
  const { job } = result;
  const measured = measuredIn(result, section);
  const { latency, bytes, series, runtimeNs } = measured;
  const bandwidth = perSecond(measured, bytes);
  const iops = spread(samplesOf(result, series, 'ios'));
  const bw = spread(samplesOf(result, series, 'bytes').map((rate) => rate / 1024));
  // The options can add to the percentiles and bins of `qpair bench`, but take none away.
  const isBench = job.conventions.text === 'qpair';
  const part = (name: LatencyPart, latencies: Latencies) => {
    const isAsked = job.showsPercentiles[name];
    const percents = isAsked || (isBench && name !== 'slat') ? job.percentiles : [];
    return fioLatency(latencies, percents, bins && (isAsked || (isBench && name === 'clat')));
  };
  return {
    io_bytes: bytes,
    io_kbytes: Math.floor(bytes / 1024),
    bw_bytes: Math.floor(bandwidth),
    bw: Math.floor(bandwidth / 1024),
    iops: round(iopsOf(result, measured)),
    runtime: Math.ceil(runtimeNs / 1e6),
    total_ios: latency.count,
    short_ios: measured.shortIos,
    drop_ios: 0,
    slat_ns: part('slat', measured.submitLatency),
    clat_ns: part('clat', measured.completionLatency),
    lat_ns: part('lat', latency),
    bw_min: bw.min,
    bw_max: bw.max,
    bw_agg: percentOf(bandwidth, groupBandwidth),
    bw_mean: bw.mean,
    bw_dev: bw.deviation,
    bw_samples: bw.count,
    iops_min: iops.min,
    iops_max: iops.max,
    iops_mean: iops.mean,
    iops_stddev: iops.deviation,
    iops_samples: iops.count,
  };
}
