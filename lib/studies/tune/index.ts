// Picks Δ and thr for a drive, as section 5.2 of the calibrated interrupts paper does.
import { setImmediate } from 'node:timers/promises';
import { errorOf, invalid, unsupported } from '../../base/errors.js';
import { nowNs, system } from '../../base/system.js';
import { formatSize } from '../../base/units.js';
import type { Disk } from '../../disk/disk.js';
import { open } from '../../disk/open.js';
import type { DiskInfo } from '../../disk/types.js';
import { MAX_DELAY_NS, MIN_DELAY_NS } from '../../policies/moderation/choice.js';
import { defineJobs } from '../../workload/jobs/define.js';
import { iopsOf, type JobResult, perIo } from '../../workload/results/result.js';
import { runJobs } from '../../workload/run/run.js';

export interface TuningPlan {
  readonly target: string;
  readonly depth: number;
  readonly blockBytes: number;
  /** Of each single measurement. */
  readonly runtimeNs: number;
  readonly signal: AbortSignal;
}

/** The gaps between completions, when requests are submitted `batch` at a time. */
export interface Gaps {
  readonly batch: number;
  /** In rising order. */
  readonly gapsNs: Float64Array;
  /** The share of the time in which other programs had the CPU. */
  readonly lostShare: number;
}

export interface SweepPoint {
  readonly threshold: number;
  readonly iops: number;
  readonly cpuNsPerIo: number;
  readonly wakeupsPerIo: number;
}

export interface Tuning {
  readonly info: DiskInfo;
  readonly gaps: readonly Gaps[];
  readonly deltaNs: number;
  readonly sweep: readonly SweepPoint[];
  /** Where throughput levels off. */
  readonly plateau: number;
  readonly threshold: number;
  readonly warnings: readonly string[];
}

/** Δ covers this share of the gaps. */
export const GAP_SHARE = 0.9;
const BATCH = 16;
const MIN_GAPS = 100;
const MAX_GAPS = 2 ** 20;
/** How much longer a slow drive is given to reach `MIN_GAPS`. */
const PATIENCE_NS = 5e9;
/** After a look this long, it is worth a system call to ask whether the thread was preempted. */
const LONG_LOOK_NS = 200_000;
const BUSY_SHARE = 0.1;
const BUSY_WARNING = 'other programs took the CPU during the measurement; tune again on an idle machine';
const ROUNDS = 3;
/** A curve has levelled off once it is this near its best. CPU time is the noisier, and flattens more slowly. */
const IOPS_TOLERANCE = 0.05;
const CPU_TOLERANCE = 0.25;

export function quantile(sorted: ArrayLike<number>, share: number): number {
  return sorted[Math.max(0, Math.ceil(share * sorted.length) - 1)];
}

/** The whole microsecond that covers `GAP_SHARE` of the gaps of every workload. */
export function pickDelta(gaps: readonly Gaps[]): number {
  const widestNs = Math.max(...gaps.map(({ gapsNs }) => quantile(gapsNs, GAP_SHARE)));
  return Math.min(MAX_DELAY_NS, Math.max(MIN_DELAY_NS, Math.ceil(widestNs / 1000) * 1000));
}

/**
 * The lowest threshold at which throughput has levelled off. The paper's core is the bottleneck, so its CPU per I/O
 * levels off there too. Behind a slower drive throughput is flat from the start, and the threshold goes on to where
 * the CPU stops gaining.
 */
export function pickThreshold(sweep: readonly SweepPoint[]): Pick<Tuning, 'plateau' | 'threshold'> {
  const bestIops = Math.max(...sweep.map((point) => point.iops));
  const level = sweep.filter((point) => point.iops >= bestIops * (1 - IOPS_TOLERANCE));
  const leastCpuNs = Math.min(...level.map((point) => point.cpuNsPerIo));
  const [cheap] = level.filter((point) => point.cpuNsPerIo <= leastCpuNs * (1 + CPU_TOLERANCE));
  return { plateau: level[0].threshold, threshold: cheap.threshold };
}

/** Turns the looks of a polling loop into gaps between completions. */
class GapRecorder {
  readonly gapsNs: number[] = [];
  lookedNs = nowNs();
  /** The time in which the thread did not have a CPU, and so saw nothing. */
  lostNs = 0;
  #lastNs: number | undefined;
  #preemptions = system().threadUsage().involuntarySwitches;

  /** Completions that one look finds together are spread evenly over the time since the last look. */
  looked(found: number): void {
    const previousNs = this.lookedNs;
    this.lookedNs = nowNs();
    const spanNs = this.lookedNs - previousNs;
    if (spanNs > LONG_LOOK_NS && this.#wasPreempted()) {
      this.lostNs += spanNs;
      this.#lastNs = undefined;
      return;
    }
    for (let index = 1; index <= found; index++) {
      const arrivedNs = previousNs + (spanNs * index) / found;
      if (this.#lastNs !== undefined) this.gapsNs.push(arrivedNs - this.#lastNs);
      this.#lastNs = arrivedNs;
    }
  }

  #wasPreempted(): boolean {
    const before = this.#preemptions;
    this.#preemptions = system().threadUsage().involuntarySwitches;
    return this.#preemptions > before;
  }
}

/** Polls a full queue of random reads, which it submits `size` at a time. */
function measureGaps(disk: Disk, { target, depth, blockBytes, runtimeNs }: TuningPlan, size: number): Gaps {
  const blocks = Math.floor(disk.info.size / blockBytes);
  const buffers = Array.from({ length: depth }, () => disk.allocate(blockBytes));
  const free = buffers.map((_, slot) => slot);
  const batch = disk.batch();
  const recorder = new GapRecorder();
  const startNs = recorder.lookedNs;
  const wantsMore = (count: number, elapsedNs: number) =>
    count < MIN_GAPS ? elapsedNs < runtimeNs + PATIENCE_NS : count < MAX_GAPS && elapsedNs < runtimeNs;
  try {
    while (wantsMore(recorder.gapsNs.length, recorder.lookedNs - startNs)) {
      for (const slot of free.length >= size ? free.splice(-size) : []) {
        batch.read(slot, buffers[slot], Math.floor(Math.random() * blocks) * blockBytes);
      }
      const found = batch.wait(0);
      recorder.looked(found);
      for (const slot of batch.completed.subarray(0, found)) {
        batch.result(slot);
        free.push(slot);
      }
    }
  } finally {
    batch.close();
    for (const buffer of buffers) disk.release(buffer);
  }
  const { gapsNs, lostNs, lookedNs } = recorder;
  if (gapsNs.length < MIN_GAPS) {
    throw unsupported(`${target} gave only ${gapsNs.length} gaps to measure`, 'raise --runtime, or use a faster drive');
  }
  return { batch: size, gapsNs: Float64Array.from(gapsNs).sort(), lostShare: lostNs / (lookedNs - startNs) };
}

async function surveyGaps(plan: TuningPlan): Promise<Pick<Tuning, 'info' | 'gaps'>> {
  const disk = await open(plan.target, { depth: plan.depth, policy: 'poll' });
  try {
    const { size, blockSize, direct } = disk.info;
    if (size < plan.blockBytes) {
      throw invalid(`${plan.target} holds ${formatSize(size)}, less than one read`, 'name a drive or a larger file');
    }
    if (direct && plan.blockBytes % blockSize !== 0) {
      throw invalid(`--bs is ${plan.blockBytes}`, `give a multiple of the ${blockSize}-byte block of ${plan.target}`);
    }
    const gaps: Gaps[] = [];
    for (const batch of [1, Math.min(BATCH, plan.depth >> 1)]) {
      gaps.push(measureGaps(disk, plan, batch));
      await setImmediate();
      plan.signal.throwIfAborted();
    }
    return { info: disk.info, gaps };
  } finally {
    await disk.close();
  }
}

/** Measures each threshold once a round, so that a drift in the drive's speed falls on all of them alike. */
async function sweepThresholds(plan: TuningPlan, deltaNs: number): Promise<Pick<Tuning, 'sweep' | 'warnings'>> {
  const thresholds = Array.from({ length: Math.floor(Math.log2(plan.depth)) }, (_, power) => 2 ** power);
  const runs = thresholds.map((): JobResult[] => []);
  for (let round = 0; round < ROUNDS; round++) {
    for (const [index, threshold] of thresholds.entries()) {
      const job = {
        name: `threshold-${threshold}`,
        rw: 'randread',
        bs: plan.blockBytes,
        iodepth: plan.depth,
        direct: 1,
        allow_file_create: 0,
        time_based: 1,
        runtime: `${Math.ceil(plan.runtimeNs / 1e3)}us`,
        ramp_time: `${Math.ceil(plan.runtimeNs / 2e3)}us`,
        policy: `adaptive:delta=${deltaNs}ns,threshold=${threshold}`,
      };
      const [result] = await runJobs(defineJobs([job], plan.target), { signal: plan.signal });
      plan.signal.throwIfAborted();
      if (result.error !== undefined) throw errorOf(result.error);
      runs[index].push(result);
    }
  }
  const sweep = runs.map((results, index) => {
    const median = (value: (result: JobResult) => number) => quantile(Float64Array.from(results, value).sort(), 0.5);
    return {
      threshold: thresholds[index],
      iops: median((result) => iopsOf(result)),
      cpuNsPerIo: median((result) => perIo(result, 'cpuNs')),
      wakeupsPerIo: median((result) => perIo(result, 'wakeups')),
    };
  });
  return { sweep, warnings: [...new Set(runs.flat().flatMap((result) => result.warnings))] };
}

/** It only reads. */
export async function tune(plan: TuningPlan): Promise<Tuning> {
  const { info, gaps } = await surveyGaps(plan);
  const deltaNs = pickDelta(gaps);
  const { sweep, warnings } = await sweepThresholds(plan, deltaNs);
  const busy = gaps.some(({ lostShare }) => lostShare > BUSY_SHARE) ? [BUSY_WARNING] : [];
  return { info, gaps, deltaNs, sweep, ...pickThreshold(sweep), warnings: [...warnings, ...busy] };
}
