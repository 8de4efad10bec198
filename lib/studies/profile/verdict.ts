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

/** A verdict must hold with every limit above moved by this share either way, or else it is a tie. */
const MARGIN = 0.1;

/** A verdict under one choice of limits. */
interface Attribution {
  readonly bottleneck: Exclude<Verdict['bottleneck'], 'unknown'>;
  /** The figures that point to it, as sentences. */
  readonly evidence: string;
  readonly name: string;
}

const NAMES = { drive: 'the drive', kernel: 'the kernel', cpu: 'the CPU', platform: 'the path through one queue' };

/** A thread that waits for a CPU gives few IOPS at little cost, which looks just like a slow drive. */
export const BUSY_VERDICT: Verdict = {
  bottleneck: 'unknown',
  text: 'qpair cannot tell what the bottleneck is, because the machine was busy. A shortage of CPU looks like a slow drive.',
  cannot_tell: 'busy',
};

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
function isCpuBound(measured: Measurements, cores: number, scale: number): boolean {
  const deepest = measured.depths[measured.depths.length - 1];
  const usable = measured.engine === 'threads' ? cores : 1;
  const needed = (peakOf(measured.depths).iops * leastCostNs(measured)) / 1e9;
  const pileUp = deepest.sleeps_per_turn < 0.1 / scale && deepest.ios_per_turn >= (scale * deepest.depth) / 2;
  return needed >= scale * SATURATED * usable || pileUp;
}

function cpuAttribution({ depths, workers }: Measurements, scale: number): Attribution {
  const peak = peakOf(depths);
  const kernel = peak.kernel_share > scale * 0.5;
  const where = kernel
    ? `${percent(peak.kernel_share)} of that time is in the kernel`
    : `${percent(1 - peak.kernel_share)} of that time is in user code`;
  const cost = formatDuration((peak.cpu_share * 1e9) / peak.iops);
  const most = workers.length > 1 ? peakOf(workers.slice(1)) : undefined;
  const more = most ? ` ${most.count} workers reach ${(most.iops / workers[0].iops).toFixed(1)} times one.` : '';
  const bottleneck = kernel ? 'kernel' : 'cpu';
  return {
    bottleneck,
    name: NAMES[bottleneck],
    evidence:
      `One thread is fully busy at ${formatCount(peak.iops)} ` +
      `IOPS, with ${cost} of CPU per I/O, and ${where}.${more}`,
  };
}

/** `scale` multiplies each limit. */
function attributionOf(measured: Measurements, cores: number, scale: number): Attribution {
  if (isCpuBound(measured, cores, scale)) return cpuAttribution(measured, scale);
  const { depths, workers, knee_depth: knee, latency, engine } = measured;
  const iops = formatCount(peakOf(depths).iops);
  // Each worker opens an emulated drive of its own.
  const most = schemeWith(engine)?.isEmulated || workers.length < 2 ? undefined : peakOf(workers.slice(1));
  if (most !== undefined && most.iops >= scale * WORKER_GAIN * Math.max(workers[0].iops, peakOf(depths).iops)) {
    const reach = `One thread stops at ${iops} IOPS with CPU to spare, and ${most.count} reach ${formatCount(most.iops)}`;
    return { bottleneck: 'platform', name: NAMES.platform, evidence: `${reach}: use more workers.` };
  }
  const rising = knee === depths[depths.length - 1].depth;
  const limit = rising
    ? `It gives ${iops} IOPS at depth ${knee}, the deepest tried, and may give more`
    : `It levels off at ${iops} IOPS from depth ${knee}`;
  return {
    bottleneck: 'drive',
    name: NAMES.drive,
    evidence:
      `${limit}, where one core could issue ${formatCount(1e9 / leastCostNs(measured))}. ` +
      `It takes ${percent(latency.device_ns / latency.total_ns)} of a read's ${formatDuration(latency.total_ns)}.`,
  };
}

function tie(text: string): Verdict {
  return { bottleneck: 'unknown', text: `qpair cannot tell ${text}`, cannot_tell: 'tie' };
}

/** Reads the figures with the limits as they are, and with each lowered and raised by the margin. */
function settle(read: (scale: number) => Attribution): Verdict {
  const [{ bottleneck, name, evidence }, ...others] = [1, 1 - MARGIN, 1 + MARGIN].map(read);
  const other = others.find((one) => one.bottleneck !== bottleneck);
  if (other === undefined) return { bottleneck, text: `The bottleneck is ${name}. ${evidence}`, cannot_tell: null };
  return tie(
    `whether the bottleneck is ${name} or ${other.name}: the figures are near the line between them. ${evidence}`,
  );
}

/** What limits one target on a quiet machine with this many cores. */
export function verdictOf(measured: Measurements, cores: number): Verdict {
  return settle((scale) => attributionOf(measured, cores, scale));
}

/** What limits several targets that are read together. */
export function jointVerdict(each: readonly Verdict[], devices: readonly ScalePoint[], cores: number): Verdict {
  const all = devices[devices.length - 1];
  const together = `Together the ${all.count} targets give ${formatCount(all.iops)} IOPS, ${percent(all.share_of_linear)} of linear`;
  const apart = `${together}, so each has only its own limit.`;
  const { bottleneck: own } = each.find((one) => one.bottleneck !== 'drive') ?? each[0];
  const interfere = (scale: number) => all.share_of_linear < scale * SCALING_SHARE;
  if (own === 'unknown' && !interfere(1 - MARGIN)) return tie(`what limits one of the targets. ${together}.`);
  return settle((scale) => {
    if (own !== 'unknown' && !interfere(scale)) {
      return { bottleneck: own, name: own === 'drive' ? 'the drives' : NAMES[own], evidence: apart };
    }
    return all.cpu_share >= scale * SATURATED * cores
      ? { bottleneck: 'cpu', name: NAMES.cpu, evidence: `${together}, and every core is busy.` }
      : {
          bottleneck: 'platform',
          name: 'something that they share (a drive, an adapter or a link)',
          evidence: `${together}.`,
        };
  });
}
