// A job's clones and CPUs, and when it starts and ends among the other jobs.

import type { OptionSpecs } from '../../../base/input/arguments.js';
import { whole } from '../../../base/units.js';
import type { JobSettings } from '../settings.js';
import * as value from '../values.js';

export const GROUP_OPTIONS = {
  numjobs: { value: 'N', help: 'clones of the job, each with a thread and a queue' },
  cpus_allowed: { value: 'LIST', help: 'the CPUs to run on, such as 0,2-3' },
  cpumask: { value: 'MASK', help: 'the same as a bit mask, such as 0x0d' },
  cpus_allowed_policy: { value: 'KIND', help: 'shared (the default), or split for one CPU to each clone' },
  stonewall: { help: 'wait for the jobs before this one', aliases: ['wait_for_previous'] },
  wait_for: { value: 'NAME', help: 'wait for the earlier job of that name' },
  new_group: { help: 'start a reporting group' },
  group_reporting: { help: 'report the jobs of a group as one' },
  exitall: { help: 'stop a group as soon as any of its jobs ends' },
  exitall_on_error: { help: 'stop the group when this job fails' },
  exit_what: { value: 'WHAT', help: 'what those two stop: group (the default), stonewall or all' },
} as const satisfies OptionSpecs;

/** The most jobs in a run, counting clones. */
export const MAX_JOBS = 1024;

/** `Job` has these as fields of its own. */
export interface GroupSettings {
  readonly clones: number;
  /** The CPUs of its threads, or none for any. With `splitCpus`, each clone takes one of them. */
  readonly cpus: readonly number[];
  readonly splitCpus: boolean;
  /** Waits for all the jobs before it. */
  readonly stonewall: boolean;
  /** The name of an earlier job that it waits for. */
  readonly waitFor: string | undefined;
  readonly newGroup: boolean;
  readonly groupReporting: boolean;
  /** When its end also ends other jobs. As in fio, `always` on one job holds for every job of the run. */
  readonly exitAll: 'never' | 'error' | 'always';
  /** Which those are: the jobs of its group, those up to the next `stonewall`, or all. */
  readonly exitWhat: 'group' | 'stonewall' | 'all';
}

export function readGrouping(given: JobSettings): GroupSettings {
  const onError = given.isOn('exitall_on_error') ? 'error' : 'never';
  const cpus = { cpus_allowed: given.get('cpus_allowed', value.cpuList), cpumask: given.get('cpumask', value.cpuMask) };
  return {
    clones: given.get('numjobs', whole(1, MAX_JOBS)) ?? 1,
    cpus: cpus[given.last('cpus_allowed', 'cpumask')] ?? [],
    splitCpus: given.get('cpus_allowed_policy', value.keyword(['shared', 'split'])) === 'split',
    stonewall: given.isOn('stonewall'),
    waitFor: given.get('wait_for', value.text),
    newGroup: given.isOn('new_group'),
    groupReporting: given.isOn('group_reporting'),
    exitAll: given.isOn('exitall') ? 'always' : onError,
    exitWhat: given.get('exit_what', value.keyword(['group', 'stonewall', 'all'])) ?? 'group',
  };
}
