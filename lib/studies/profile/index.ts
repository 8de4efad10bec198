// Finds a bottleneck in three steps: whose the latency is, what a read costs the CPU, and how IOPS scale.

import { availableParallelism } from 'node:os';
import { schemeWith } from '../../backends/schemes.js';
import { isBusy, LoadMeter, loadWarnings } from '../load.js';
import { measureCosts } from './cost.js';
import { CycleCounter, measureClockHz } from './counters.js';
import { measureLatency } from './latency.js';
import { withProfileLoop } from './probe.js';
import { measureDepths, measureDevices, measureWorkers, type WorkerLoad, workerCounts } from './scaling.js';
import { type ProfileSession, Survey } from './survey.js';
import type { Measurements, Profile } from './types.js';
import { BUSY_VERDICT, jointVerdict, kneeOf, verdictOf } from './verdict.js';

export interface ProfileOptions
  extends Pick<ProfileSession, 'blockBytes' | 'spanBytes' | 'invalidated' | 'signal' | 'onStep'> {
  /** About how long it all takes. */
  readonly runtimeNs: number;
}

/**
 * The run time is divided into slices, each the length of one measurement. A file takes this many: 3 for latency, 18
 * for queue depths and 19 for CPU costs. Each run with worker threads takes 1.5 more, for its ramp and its run.
 */
const SLICES_PER_TARGET = 40;
/** How far a slow drive may overrun before measurements are left out. */
const GRACE_NS = 15e9;

async function measureTarget(survey: Survey, cores: number): Promise<{ measured: Measurements; load: WorkerLoad }> {
  const info = await withProfileLoop(await survey.step('opening'), (reader) => reader.info);
  for (const warning of info.warnings) survey.warnings.add(warning);
  if (schemeWith(info.engine)?.isEmulated) survey.warnings.add('each worker has an emulated drive of its own');
  const latency = await measureLatency(survey, info.engine);
  const depths = await measureDepths(survey);
  const peakIops = Math.max(...depths.map((point) => point.iops));
  const costs = await measureCosts(survey, info, peakIops);
  const knee = kneeOf(depths);
  const load = { survey, depth: Math.min(2 * knee, depths[depths.length - 1].depth), sizeBytes: info.size };
  const workers = await measureWorkers(load, cores, peakIops);
  const { target, engine, direct } = info;
  const warnings = [...survey.warnings];
  return { measured: { target, engine, direct, latency, ...costs, depths, knee_depth: knee, workers, warnings }, load };
}

/** Only reads. It rejects with the signal's reason if that is aborted. */
export async function profile(targets: readonly string[], options: ProfileOptions): Promise<Profile> {
  const cores = availableParallelism();
  const runs = workerCounts(cores).length + (targets.length > 1 ? 2 : 0);
  const sliceNs = options.runtimeNs / targets.length / (SLICES_PER_TARGET + 1.5 * runs);
  const opened = CycleCounter.open();
  const counter = typeof opened === 'string' ? undefined : opened;
  const session: ProfileSession = { ...options, sliceNs, counter, clockHz: measureClockHz(), meter: new LoadMeter() };
  const limitNs = (options.runtimeNs + GRACE_NS) / targets.length;
  try {
    // A wrong last target should not cost the time of all the others.
    for (const target of targets)
      await withProfileLoop(await new Survey(session, target, limitNs).step('opening'), () => {});
    const surveyed = [];
    for (const target of targets) surveyed.push(await measureTarget(new Survey(session, target, limitNs), cores));
    const devices = targets.length > 1 ? await measureDevices(surveyed.map((one) => one.load)) : [];
    const load = session.meter.finish();
    const each = surveyed.map(({ measured }) => ({
      ...measured,
      warnings: [...loadWarnings(load), ...measured.warnings],
      verdict: isBusy(load) ? BUSY_VERDICT : verdictOf(measured, cores),
    }));
    const verdicts = each.map(({ verdict }) => verdict);
    return {
      block_bytes: options.blockBytes,
      clock: {
        hz: Math.round(session.clockHz),
        cycles_from: counter ? 'counters' : 'time',
        why_no_counters: typeof opened === 'string' ? opened : null,
      },
      targets: each,
      devices,
      load,
      verdict: devices.length > 0 && !isBusy(load) ? jointVerdict(verdicts, devices, cores) : verdicts[0],
    };
  } finally {
    counter?.close();
  }
}
