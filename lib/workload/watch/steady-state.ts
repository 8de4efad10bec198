// Samples the tasks that have `steadystate`, on the main thread, and stops those that have settled.

import { isDeepStrictEqual } from 'node:util';
import { total } from '../../base/statistics.js';
import { MAX_DELAY_MS } from '../../base/timers.js';
import type { SteadyStateSettings } from '../jobs/fields/steady-state.js';
import type { Task } from '../plan/task.js';
import { SteadyStateRecorder, type SteadyStateResult } from '../results/steady-state.js';
import type { RunStatus, TaskProgress } from '../run/status.js';

/** How often the watch looks whether a job's ramp has ended. */
const START_POLL_MS = 20;
/** A task that has posted nothing for this share of a sample is waiting for the drive, and that time counts. */
const MAX_SILENT_SHARE = 0.25;
const NO_PROGRESS: TaskProgress = { ios: 0, bytes: 0, latencyNs: 0, share: 0, elapsedNs: 0 };

/** The watch takes only differences of its own readings, so it needs no clock in common with the tasks. */
const nowNs = () => performance.now() * 1e6;

export interface SteadyStateWatch {
  /** What is known so far of each task that has `steadystate`, by the task's index. */
  results(): ReadonlyMap<number, SteadyStateResult>;
  stop(): void;
}

/** Gives one task's rates by the task's own clock, so that they do not depend on when this thread gets to look. */
class TaskSampler {
  readonly #index: number;
  readonly #status: RunStatus;
  #last = NO_PROGRESS;
  /** When the task's ramp ended, on this thread's clock. It errs on the late side. */
  #originNs = Infinity;

  constructor(index: number, status: RunStatus) {
    this.#index = index;
    this.#status = status;
  }

  /** The time since the task's ramp ended, which is 0 until then. */
  elapsedNs(): number {
    const { elapsedNs } = this.#status.progress(this.#index);
    if (elapsedNs === 0 || this.#status.isFinished(this.#index)) return elapsedNs;
    const atNs = nowNs();
    this.#originNs = Math.min(this.#originNs, atNs - elapsedNs);
    return atNs - this.#originNs;
  }

  /** The rates since the last call. `busyNs` is the sum of the latencies of one second's I/Os. */
  take(intervalNs: number): { iops: number; bytesPerSecond: number; busyNs: number } {
    const now = this.#status.progress(this.#index);
    // `latency_target` starts a task's counts again when it has found a depth.
    if (now.ios < this.#last.ios) [this.#last, this.#originNs] = [NO_PROGRESS, Infinity];
    const last = this.#last;
    const elapsedNs = Math.max(now.elapsedNs, this.elapsedNs() - MAX_SILENT_SHARE * intervalNs);
    this.#last = { ...now, elapsedNs };
    // A task that began or ended within the interval did nothing in the rest of it.
    const isPartial = last.elapsedNs === 0 || this.#status.isFinished(this.#index);
    const lengthNs = Math.max(elapsedNs - last.elapsedNs, isPartial ? intervalNs * (1 - MAX_SILENT_SHARE) : 0);
    const rate = (key: keyof TaskProgress) => (lengthNs > 0 ? ((now[key] - last[key]) * 1e9) / lengthNs : 0);
    return { iops: rate('ios'), bytesPerSecond: rate('bytes'), busyNs: rate('latencyNs') };
  }
}

/** Watches the tasks that are judged as one. Its samples are timed from the first of them to end its ramp. */
class GroupWatch {
  readonly tasks: readonly Task[];
  readonly recorder: SteadyStateRecorder;
  readonly #status: RunStatus;
  readonly #intervalNs: number;
  readonly #samplers: readonly TaskSampler[];
  #originNs = Infinity;
  #dueNs: number;
  #timer: NodeJS.Timeout | undefined;

  constructor(tasks: readonly Task[], settings: SteadyStateSettings, status: RunStatus) {
    this.tasks = tasks;
    this.recorder = new SteadyStateRecorder(tasks[0].job.name, settings);
    this.#status = status;
    this.#intervalNs = settings.intervalNs;
    this.#dueNs = settings.intervalNs;
    this.#samplers = tasks.map(({ index }) => new TaskSampler(index, status));
    this.#look();
  }

  get hasEnded(): boolean {
    return this.tasks.every(({ index }) => this.#status.isFinished(index));
  }

  /** A job whose run time ends together with a sample still gets that sample. */
  stop(): void {
    clearTimeout(this.#timer);
    if (this.#timer !== undefined && this.hasEnded) this.#look();
  }

  #look(): void {
    this.#timer = undefined;
    const { hasEnded } = this;
    const longestNs = Math.max(...this.#samplers.map((sampler) => sampler.elapsedNs()));
    if (longestNs > 0) this.#originNs = Math.min(this.#originNs, nowNs() - longestNs);
    const elapsedNs = hasEnded ? longestNs : nowNs() - this.#originNs;
    if (elapsedNs >= this.#dueNs) this.#sample(elapsedNs);
    if (hasEnded) return;
    if (this.recorder.isAttained) {
      this.#stopTasks();
      return;
    }
    const delayMs = longestNs > 0 ? Math.ceil((this.#dueNs - elapsedNs) / 1e6) : START_POLL_MS;
    this.#timer = setTimeout(() => this.#look(), Math.min(delayMs, MAX_DELAY_MS));
  }

  /** The rates are whole numbers, as in fio's JSON, so that the criterion can be worked out again from there. */
  #sample(elapsedNs: number): void {
    const parts = this.#samplers.map((sampler) => sampler.take(this.#intervalNs));
    const sum = (key: keyof (typeof parts)[number]) => total(parts.map((part) => part[key]));
    // If this thread comes very late, the sample is a longer one, so that the next is not a very short one.
    const endNs = Math.round(elapsedNs / this.#intervalNs) * this.#intervalNs;
    this.#dueNs = endNs + this.#intervalNs;
    this.recorder.add({
      endNs,
      iops: Math.round(sum('iops')),
      bytesPerSecond: Math.round(sum('bytesPerSecond')),
      latencyNs: Math.round(sum('busyNs') / (sum('iops') || 1)),
    });
  }

  /** Settling is a job's own end, so `exitall` applies to it. */
  #stopTasks(): void {
    for (const { index, job, endsWith } of this.tasks) {
      this.#status.stop(index);
      if (job.exitAll === 'always') this.#status.stop(...endsWith);
    }
  }
}

/** The tasks that `group_reporting` makes one entry of, and each other task alone. */
function judgedTogether(tasks: readonly Task[]): Task[][] {
  const groups: Task[][] = [];
  for (const [at, task] of tasks.entries()) {
    const { job, group } = task;
    const joins = at > 0 && job.groupReporting && tasks[at - 1].group === group;
    if (joins && isDeepStrictEqual(job.steadyState, tasks[at - 1].job.steadyState)) groups.at(-1)?.push(task);
    else groups.push([task]);
  }
  return groups;
}

/** Watches the tasks of one stage from their start. */
export function watchSteadyState(tasks: readonly Task[], status: RunStatus): SteadyStateWatch {
  const watches = judgedTogether(tasks).flatMap((group) => {
    const settings = group[0].job.steadyState;
    return settings === undefined ? [] : new GroupWatch(group, settings, status);
  });
  let isStopped = false;
  return {
    results: () =>
      new Map(
        watches.flatMap((watch) => {
          const result = watch.recorder.result(isStopped || watch.hasEnded);
          return watch.tasks.map(({ index }) => [index, result] as const);
        }),
      ),
    stop() {
      isStopped = true;
      for (const watch of watches) watch.stop();
    },
  };
}
