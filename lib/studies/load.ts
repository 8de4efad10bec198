// Whether the machine was too busy for a study's figures to support any advice.

import { type CpuTime, type CpuTimes, readCpuTimes, TICK_NS } from '../base/os/cpu-times.js';
import { total } from '../base/statistics.js';
import { nowNs, system } from '../base/system.js';

/** Why a study has no answer: the machine was busy, or the figures fit several answers. It is null if there is one. */
export type CannotTell = 'busy' | 'tie' | null;

/** The CPU time that a study could not have, in the worst quarter of its run. The keys are those of its JSON. */
export interface MachineLoad {
  /** What other programs used of the study's CPUs. */
  readonly rival_share: number;
  /** What a hypervisor withheld, of the time that those CPUs had work for. */
  readonly steal_share: number;
  /** The share of the time in which a cgroup's quota held the study back. */
  readonly throttled_share: number;
}

export interface LoadSample extends CpuTimes {
  readonly atNs: number;
}

/** The share from which each loss makes the machine busy, and how to say so. */
const LOSSES: readonly { key: keyof MachineLoad; limit: number; describe(percent: string): string }[] = [
  {
    key: 'rival_share',
    limit: 0.2,
    describe: (percent) =>
      `other programs used ${percent} of the CPU time; run this again when they are idle, or under taskset on CPUs that they leave free`,
  },
  {
    key: 'steal_share',
    limit: 0.2,
    describe: (percent) =>
      `the hypervisor withheld ${percent} of the CPU time; run this again when its host is less busy`,
  },
  {
    key: 'throttled_share',
    limit: 0.1,
    describe: (percent) =>
      `a cgroup's CPU quota held this process back for ${percent} of the time; raise the container's CPU limit`,
  },
];

/** Each counter is rounded to a tick, so a loss of a few ticks may be no loss at all. */
const ROUNDING_NS = 3 * TICK_NS;
const SAMPLE_INTERVAL_NS = 250e6;
/** A stretch is this share of the run, and at least this long. A shorter burst spoils too few measurements to matter. */
const STRETCH_SHARE = 0.25;
const MIN_STRETCH_NS = 1e9;

function loadBetween(before: LoadSample, after: LoadSample, cpus: readonly number[]): MachineLoad {
  const grown = (key: Exclude<keyof LoadSample, 'cpus'>) => Math.max(0, after[key] - before[key]);
  // A CPU that went offline is missing from a sample.
  const spentOn = (cpu: number, key: keyof CpuTime) => {
    const [from, to] = [before, after].map((sample) => sample.cpus.get(cpu));
    return from === undefined || to === undefined ? 0 : to[key] - from[key];
  };
  const spent = (key: keyof CpuTime) => total(cpus.map((cpu) => spentOn(cpu, key)));
  const share = (lostNs: number, wholeNs: number) => (lostNs > ROUNDING_NS ? Math.min(1, lostNs / wholeNs) : 0);
  const elapsedNs = grown('atNs');
  const workedNs = spent('userNs') + spent('systemNs');
  // Time in user mode that is not this process's is surely another program's, even one that a container hides. Time in
  // the kernel may be the study's own I/O, so it counts only as far as other processes are seen to have used it.
  const foreignUserNs = spent('userNs') - grown('ownUserNs');
  const foreignNs = workedNs - grown('ownUserNs') - grown('ownSystemNs');
  const rivalNs = Math.max(
    Math.min(foreignNs, foreignUserNs),
    Math.min(foreignNs - grown('kernelThreadsNs'), grown('othersNs')),
  );
  return {
    rival_share: share(rivalNs, cpus.length * elapsedNs),
    // Nothing is stolen from an idle CPU, so idle CPUs must not dilute the share.
    steal_share: share(spent('stealNs'), Math.max(elapsedNs, workedNs + spent('stealNs'))),
    throttled_share: share(grown('throttledNs'), elapsedNs),
  };
}

/** The highest of each loss, over every stretch of a run and on each set of CPUs. */
export function worstLoad(samples: readonly LoadSample[], cpuSets: readonly (readonly number[])[]): MachineLoad {
  const runNs = samples[samples.length - 1].atNs - samples[0].atNs;
  const stretchNs = Math.min(runNs, Math.max(MIN_STRETCH_NS, STRETCH_SHARE * runNs));
  const worst = { rival_share: 0, steal_share: 0, throttled_share: 0 };
  let start = 0;
  for (const after of samples.slice(1)) {
    while (start + 1 < samples.length && after.atNs - samples[start + 1].atNs >= stretchNs) start++;
    if (after.atNs - samples[start].atNs < stretchNs) continue;
    for (const cpus of cpuSets) {
      const load = loadBetween(samples[start], after, cpus);
      for (const { key } of LOSSES) worst[key] = Math.max(worst[key], load[key]);
    }
  }
  return worst;
}

/** Watches the CPUs that this process may use, from its making until `finish()`. */
export class LoadMeter {
  readonly #cpuSets: number[][];
  readonly #samples: LoadSample[] = [];

  /** A study that runs on `pinnedCpu` is also disturbed by a rival on that CPU alone, however idle the others are. */
  constructor(pinnedCpu?: number) {
    this.#cpuSets = [system().getAffinity(), ...(pinnedCpu === undefined ? [] : [[pinnedCpu]])];
    this.#read();
  }

  /** Call it between measurements, and never during one, since a reading takes CPU time of its own. */
  sample(): void {
    if (nowNs() - this.#samples[this.#samples.length - 1].atNs >= SAMPLE_INTERVAL_NS) this.#read();
  }

  finish(): MachineLoad {
    this.#read();
    return worstLoad(this.#samples, this.#cpuSets);
  }

  #read(): void {
    this.#samples.push({ atNs: nowNs(), ...readCpuTimes() });
  }
}

/** A sentence for each thing that made the machine busy, with its cure. */
export function loadWarnings(load: MachineLoad): string[] {
  const excessive = LOSSES.filter(({ key, limit }) => load[key] >= limit);
  return excessive.map(({ key, describe }) => describe(`${Math.round(100 * load[key])}%`));
}

export function isBusy(load: MachineLoad): boolean {
  return loadWarnings(load).length > 0;
}
