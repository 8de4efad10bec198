import { schemeWith } from '../../backends/schemes.js';
import { formatCount, formatDuration } from '../../base/units.js';
import type { DepthPoint, Measurements, ScalePoint, Verdict } from './types.js';

const KNEE_SHARE = 0.9;
/** The share of the CPU that counts as all of it. */
const SATURATED = 0.8;
/** What further workers must gain to show that the drive had more to give. */
const WORKER_GAIN = 1.3;
/** Below this share of linear, devices get in each other's way. The paper's platform kept 85%. */
const SCALING_SHARE = 0.75;

const percent = (share: number): string => `${Math.round(share * 100)}%`;

function peakOf<T extends { iops: number }>(points: readonly T[]): T {
  return points.reduce((best, point) => (point.iops > best.iops ? point : best));
}

export function kneeOf(depths: readonly DepthPoint[]): number {
  const enough = KNEE_SHARE * peakOf(depths).iops;
  return depths.filter((point) => point.iops >= enough)[0].depth;
}

/** The least CPU time that a direct read took. */
function leastCostNs({ costs }: Measurements): number {
  return Math.min(...costs.filter(({ path }) => path === 'direct').map((cost) => cost.user_ns + cost.kernel_ns));
}

/**
 * A busy core proves nothing: a thread that waits for a slow drive can spend it all on wake-ups. The CPU is the limit
 * if the reads would fill it even at their cheapest, or if completions pile up for a thread that never gets to sleep.
 */
function isCpuBound(measured: Measurements, cores: number): boolean {
  const deepest = measured.depths[measured.depths.length - 1];
  const usable = measured.engine === 'threads' ? cores : 1;
  const needed = (peakOf(measured.depths).iops * leastCostNs(measured)) / 1e9;
  return needed >= SATURATED * usable || (deepest.sleeps_per_turn < 0.1 && deepest.ios_per_turn >= deepest.depth / 2);
}

function cpuVerdict({ depths, workers }: Measurements): Verdict {
  const peak = peakOf(depths);
  const kernel = peak.kernel_share > 0.5;
  const where = kernel
    ? `${percent(peak.kernel_share)} of that time is in the kernel`
    : `${percent(1 - peak.kernel_share)} of that time is in user code`;
  const cost = formatDuration((peak.cpu_share * 1e9) / peak.iops);
  const most = workers.length > 1 ? peakOf(workers.slice(1)) : undefined;
  const more = most ? ` ${most.count} workers reach ${(most.iops / workers[0].iops).toFixed(1)} times one.` : '';
  return {
    bottleneck: kernel ? 'kernel' : 'cpu',
    text:
      `The bottleneck is ${kernel ? 'the kernel' : 'the CPU'}. One thread is fully busy at ${formatCount(peak.iops)} ` +
      `IOPS, with ${cost} of CPU per I/O, and ${where}.${more}`,
  };
}

/** What limits one target on a machine with this many cores. */
export function verdictOf(measured: Measurements, cores: number): Verdict {
  if (isCpuBound(measured, cores)) return cpuVerdict(measured);
  const { depths, workers, knee_depth: knee, latency, engine } = measured;
  const iops = formatCount(peakOf(depths).iops);
  // Each worker opens an emulated drive of its own.
  const most = schemeWith(engine)?.isEmulated || workers.length < 2 ? undefined : peakOf(workers.slice(1));
  if (most !== undefined && most.iops >= WORKER_GAIN * Math.max(workers[0].iops, peakOf(depths).iops)) {
    const reach = `One thread stops at ${iops} IOPS with CPU to spare, and ${most.count} reach ${formatCount(most.iops)}`;
    return {
      bottleneck: 'platform',
      text: `The bottleneck is the path through one queue. ${reach}: use more workers.`,
    };
  }
  const rising = knee === depths[depths.length - 1].depth;
  const limit = rising
    ? `It gives ${iops} IOPS at depth ${knee}, the deepest tried, and may give more`
    : `It levels off at ${iops} IOPS from depth ${knee}`;
  return {
    bottleneck: 'drive',
    text:
      `The bottleneck is the drive. ${limit}, where one core could issue ${formatCount(1e9 / leastCostNs(measured))}. ` +
      `It takes ${percent(latency.device_ns / latency.total_ns)} of a read's ${formatDuration(latency.total_ns)}.`,
  };
}

/** What limits several targets that are read together. */
export function jointVerdict(each: readonly Verdict[], devices: readonly ScalePoint[], cores: number): Verdict {
  const all = devices[devices.length - 1];
  const together = `Together the ${all.count} targets give ${formatCount(all.iops)} IOPS, ${percent(all.share_of_linear)} of linear`;
  if (all.share_of_linear < SCALING_SHARE) {
    return all.cpu_share >= SATURATED * cores
      ? { bottleneck: 'cpu', text: `The bottleneck is the CPU. ${together}, and every core is busy.` }
      : {
          bottleneck: 'platform',
          text: `The bottleneck is something that they share, such as a drive, an adapter or a link. ${together}.`,
        };
  }
  const { bottleneck } = each.find((one) => one.bottleneck !== 'drive') ?? each[0];
  const name = { drive: 'the drives', kernel: 'the kernel', cpu: 'the CPU', platform: 'the path through one queue' };
  return { bottleneck, text: `The bottleneck is ${name[bottleneck]}. ${together}, so each has only its own limit.` };
}
