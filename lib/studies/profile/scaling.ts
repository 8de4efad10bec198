import { messageOf, QpairError } from '../../base/errors.js';
import { total } from '../../base/statistics.js';
import { defineJobs } from '../../workload/jobs/define.js';
import { iopsOf } from '../../workload/results/result.js';
import { runToEnd, timedReads } from '../timed-jobs.js';
import { withProfileLoop } from './probe.js';
import type { Survey } from './survey.js';
import type { DepthPoint, ScalePoint } from './types.js';

/** The sweep goes this deep unless the drive is too slow, and on to `MAX_DEPTH` while IOPS still rise. */
const USUAL_DEPTH = 256;
const MAX_DEPTH = 1024;
const MAX_BUFFER_BYTES = 2 ** 30;
const STILL_RISING = 1.2;
const MAX_WORKER_STEPS = 4;

async function measureDepth(survey: Survey, depth: number): Promise<DepthPoint> {
  const probe = await survey.step(`depth ${depth}`, { depth });
  const usage = await withProfileLoop(probe, (reader) =>
    reader.measure(probe.durationNs, undefined, (untilNs) => reader.runFull(untilNs)),
  );
  const cpuNs = usage.userNs + usage.kernelNs;
  return {
    depth,
    iops: (usage.ios * 1e9) / usage.elapsedNs,
    cpu_share: cpuNs / usage.elapsedNs,
    kernel_share: cpuNs > 0 ? usage.kernelNs / cpuNs : 0,
    ios_per_turn: usage.ios / usage.turns,
    sleeps_per_turn: usage.wakeups / usage.turns,
  };
}

/**
 * Measures IOPS at each queue depth, doubling from 1. Each depth is measured again on the way back down and keeps the
 * higher figure, because interference can only lower it.
 */
export async function measureDepths(survey: Survey): Promise<DepthPoint[]> {
  const { blockBytes, sliceNs } = survey.session;
  const points = [await measureDepth(survey, 1)];
  // The least time that a measurement takes: it completes `depth` reads to warm up, as many to measure, and as many
  // again to drain the queue.
  const leastDurationNs = (depth: number, iops: number) => (3 * depth * 1e9) / iops;
  for (let depth = 2; depth <= MAX_DEPTH && depth * blockBytes <= MAX_BUFFER_BYTES; depth *= 2) {
    const { iops } = points[points.length - 1];
    const risen = (doublings: number) => iops > STILL_RISING * (points.at(-1 - doublings)?.iops ?? 0);
    if (depth > USUAL_DEPTH ? !risen(1) : !risen(3) && leastDurationNs(depth, iops) > 4 * sliceNs) break;
    if (!survey.hasTimeFor(leastDurationNs(depth, iops))) break;
    points.push(await measureDepth(survey, depth));
  }
  for (const [index, point] of [...points.entries()].reverse()) {
    if (leastDurationNs(point.depth, point.iops) > 4 * sliceNs) continue;
    const again = await measureDepth(survey, point.depth);
    if (again.iops > point.iops) points[index] = again;
  }
  return points;
}

/** What one worker thread reads: the survey's target, which holds `sizeBytes`, at this queue depth. */
export interface WorkerLoad {
  readonly survey: Survey;
  readonly depth: number;
  readonly sizeBytes: number;
}

async function runTogether(
  loads: readonly WorkerLoad[],
  description: string,
): Promise<{ iops: number; cpu_share: number }> {
  const { blockBytes, spanBytes, sliceNs, signal } = loads[0].survey.session;
  await loads[0].survey.step(description);
  const jobs = loads.flatMap(({ survey, depth, sizeBytes }, index) => {
    const shape = { bs: blockBytes, iodepth: depth, size: Math.min(sizeBytes, spanBytes) };
    return defineJobs([{ ...timedReads(sliceNs), ...shape, norandommap: 1, randseed: index + 1 }], survey.target);
  });
  const results = await runToEnd(jobs, signal);
  return {
    iops: total(results.map((result) => iopsOf(result))),
    cpu_share: total(results.map(({ cost }) => cost.cpuNs / Math.max(1, cost.elapsedNs))),
  };
}

/** 1, then a few numbers of workers up to one for each core. */
export function workerCounts(cores: number): number[] {
  const counts = Array.from({ length: MAX_WORKER_STEPS }, (_, step) => Math.ceil(cores / 2 ** step));
  return [...new Set([1, ...counts.reverse()])];
}

export async function measureWorkers(load: WorkerLoad, cores: number, peakIops: number): Promise<ScalePoint[]> {
  const { survey } = load;
  const points: ScalePoint[] = [];
  for (const count of workerCounts(cores)) {
    if (!survey.hasTimeFor((count * load.depth * 1e9) / peakIops)) break;
    try {
      const run = await runTogether(new Array(count).fill(load), `${count} workers`);
      if (run.iops === 0) break;
      points.push({ count, ...run, share_of_linear: run.iops / (count * (points[0] ?? run).iops) });
    } catch (error) {
      // A controller that a user-space driver owns, or a remote one, may refuse a second queue.
      if (count === 1 || !(error instanceof QpairError)) throw error;
      survey.warnings.add(`${count} workers could not run: ${messageOf(error)}`);
      break;
    }
  }
  return points;
}

/** The first target, the first two and so on, against the sum of what each gave alone. */
export async function measureDevices(loads: readonly WorkerLoad[]): Promise<ScalePoint[]> {
  const points: ScalePoint[] = [];
  let linear = 0;
  for (const [index, load] of loads.entries()) {
    const alone = await runTogether([load], 'alone');
    linear += alone.iops;
    const run = index === 0 ? alone : await runTogether(loads.slice(0, index + 1), `${index + 1} devices`);
    points.push({ count: index + 1, ...run, share_of_linear: linear > 0 ? run.iops / linear : 1 });
  }
  return points;
}
