import { totalmem } from 'node:os';
import { checkPriorities, setPriorities } from '../../backends/priority.js';
import { hasScheme } from '../../backends/schemes.js';
import { invalid, show } from '../../base/errors.js';
import { MAX_DEPTH } from '../../base/request.js';
import { total } from '../../base/statistics.js';
import { system } from '../../base/system.js';
import { formatSize } from '../../base/units.js';
import { openWishing } from '../../disk/open.js';
import type { Disk } from '../../index.js';
import { parsePolicy } from '../../policies/text.js';
import type { KernelSettings } from '../jobs/fields/kernel.js';
import type { QueueSettings } from '../jobs/fields/queue.js';
import { modifies } from '../jobs/job.js';
import type { OptionName } from '../jobs/options.js';
import { bufferBytes } from '../requests/buffers.js';
import type { Task } from './task.js';

const MIN_SUBMIT_BATCH = 2;

/** The tasks of one thread, which share a disk for each target. */
export interface QueuePlan {
  readonly id: number;
  readonly tasks: readonly Task[];
  readonly settings: QueueSettings;
  readonly depth: number;
  /** The CPUs that the thread is pinned to. The list is empty if it may run on any CPU. */
  readonly cpus: readonly number[];
}

export function targetsOf({ tasks }: QueuePlan): string[] {
  return [...new Set(tasks.flatMap(({ regions }) => regions.map(({ target }) => target)))];
}

export function writesTo({ tasks }: QueuePlan, target: string): boolean {
  return tasks.some(({ job, regions }) => modifies(job) && regions.some((region) => region.target === target));
}

/** Sets up the calling thread for a queue, before the queue's disks are opened. */
export function prepareThread({ cpus, settings, tasks }: QueuePlan): void {
  if (cpus.length > 0) system().setAffinity(cpus);
  setPriorities(settings.kernel, `job ${show(tasks[0].job.name)}`);
}

export function openFor(queue: QueuePlan, target: string): Promise<Disk> {
  const { settings, depth } = queue;
  const options = {
    write: writesTo(queue, target),
    depth,
    policy: parsePolicy(settings.policy),
    // The page cache and the choice of engine belong to the kernel's files and block devices.
    ...(hasScheme(target) ? {} : { direct: settings.direct, engine: settings.engine }),
  };
  const tuning = { ...settings.kernel, hasPriority: settings.kernel.ioPriority !== 0 };
  return openWishing(target, options, settings.engineWish, tuning);
}

/**
 * The most requests that a task submits at once. A drive tends to complete together what it was given together, so with
 * whole refills the drive and the thread would take turns to be idle. Unless the job says otherwise, it therefore
 * submits an eighth of its depth at a time. That helps only a batch with direct I/O through the kernel. It is limited to
 * the interrupt policy, because other policies may rely on getting each refill whole.
 */
export function submitBatchOf({ settings }: QueuePlan, { job, regions }: Task): number {
  const isKernels = regions.every(({ target }) => !hasScheme(target));
  const helps = isKernels && settings.direct && settings.api === 'loop' && settings.policy === 'interrupt';
  return job.submitBatch || (helps ? Math.max(MIN_SUBMIT_BATCH, job.depth >> 3) : job.depth);
}

function cpusOf({ job, clone }: Task): readonly number[] {
  if (job.cpus.length === 0) return [];
  const available = system().getAffinity();
  const missing = job.cpus.find((cpu) => !available.includes(cpu));
  if (missing !== undefined) {
    throw invalid(
      `cpus_allowed of job ${show(job.name)} has CPU ${missing}`,
      `this process may use ${available.join()}`,
    );
  }
  return job.splitCpus ? [job.cpus[clone % job.cpus.length]] : job.cpus;
}

/** The value that all of some tasks have. `what` names it in the error if they differ. */
function unanimous<T>([first, ...others]: readonly Task[], what: string, settingOf: (task: Task) => T): T {
  const dissenter = others.find((task) => JSON.stringify(settingOf(task)) !== JSON.stringify(settingOf(first)));
  if (dissenter !== undefined) {
    const jobs = `jobs ${show(first.job.name)} and ${show(dissenter.job.name)}`;
    throw invalid(`${jobs} share a queue but differ in ${what}`, 'give them the same');
  }
  return settingOf(first);
}

function giving(tasks: readonly Task[], names: readonly OptionName[]): Task[] {
  return tasks.filter(({ job }) => names.some((name) => name in job.options));
}

/** The value that the tasks which give one of `names` agree on; the default if none does. */
function agreed<T>(tasks: readonly Task[], names: readonly OptionName[], settingOf: (task: Task) => T): T {
  const givers = giving(tasks, names);
  return unanimous(givers.length > 0 ? givers : [tasks[0]], names[0], settingOf);
}

/** Advice that nobody asked for is left out where random and sequential jobs share a descriptor. */
function adviceOf(tasks: readonly Task[]): KernelSettings['advice'] {
  const settingOf = ({ job }: Task) => job.queue.kernel.advice;
  const givers = giving(tasks, ['fadvise_hint']);
  if (givers.length > 0) return unanimous(givers, 'the advice that fadvise_hint stands for', settingOf);
  return new Set(tasks.map(settingOf)).size === 1 ? settingOf(tasks[0]) : undefined;
}

/** A job that gives no priority, or no SQ thread, must not be measured with another's. */
function kernelOf(tasks: readonly Task[]): KernelSettings {
  const flushes = ['fsync', 'fdatasync', 'end_fsync', 'fsync_on_close'] as const;
  const kernel = {
    sqThread: unanimous(tasks, 'sqthread_poll or its CPU', ({ job }) => job.queue.kernel.sqThread),
    ioPriority: unanimous(tasks, 'prio or prioclass', ({ job }) => job.queue.kernel.ioPriority),
    nice: unanimous(tasks, 'nice', ({ job }) => job.queue.kernel.nice),
    flushesMetadata: agreed(tasks, flushes, ({ job }) => job.queue.kernel.flushesMetadata),
    writesMetadata: agreed(tasks, ['sync'], ({ job }) => job.queue.kernel.writesMetadata),
    advice: adviceOf(tasks),
  };
  checkPriorities(kernel, `job ${show(tasks[0].job.name)}`);
  return kernel;
}

function planQueue(tasks: readonly Task[]): QueuePlan {
  const depth = total(tasks.map(({ job }) => job.depth));
  if (depth > MAX_DEPTH)
    throw invalid(`the jobs of a shared queue have a depth of ${depth} in all`, `the most is ${MAX_DEPTH}`);
  const settings = {
    api: agreed(tasks, ['api'], ({ job }) => job.queue.api),
    engine: agreed(tasks, ['ioengine'], ({ job }) => job.queue.engine),
    engineWish: agreed(tasks, ['ioengine'], ({ job }) => job.queue.engineWish),
    direct: agreed(tasks, ['direct', 'buffered'], ({ job }) => job.queue.direct),
    kernel: kernelOf(tasks),
    policy: agreed(tasks, ['policy', 'hipri'], ({ job }) => job.queue.policy),
  };
  return { id: tasks[0].index, tasks, settings, depth, cpus: agreed(tasks, ['cpus_allowed', 'cpumask'], cpusOf) };
}

function checkMemory(tasks: readonly Task[]): void {
  const bytes = total(tasks.map(({ job }) => job.depth * total(Object.values(bufferBytes(job)))));
  const limit = Math.min(totalmem(), process.constrainedMemory() || Infinity) / 2;
  if (bytes > limit) {
    const need = `${formatSize(bytes)} of buffers, and the limit is half of the memory, ${formatSize(limit)}`;
    throw invalid(`the group of job ${show(tasks[0].job.name)} needs ${need}`, 'lower bs, iodepth or numjobs');
  }
}

/** The queues of each stage. */
export function planStages(tasks: readonly Task[]): QueuePlan[][] {
  return [...new Set(tasks.map(({ stage }) => stage))].map((stage) => {
    const together = tasks.filter((task) => task.stage === stage);
    checkMemory(together);
    const queues = new Map<string, Task[]>();
    for (const task of together) {
      const key = task.job.sharedQueue ? `group ${task.group}` : `task ${task.index}`;
      queues.set(key, [...(queues.get(key) ?? []), task]);
    }
    return [...queues.values()].map(planQueue);
  });
}
