// The results of tasks that are still running, which the main thread reads from the memory that it shares with them.

import { readFileSync } from 'node:fs';
import { total } from '../../base/statistics.js';
import { nowNs } from '../../base/system.js';
import { DIRECTIONS } from '../jobs/job.js';
import type { QueuePlan } from '../plan/queues.js';
import { Meters, Time } from '../results/meter.js';
import type { JobResult, QueueCost } from '../results/result.js';

/** The unit of the CPU times in /proc, which is the same on every Linux. */
const CLOCK_TICK_NS = 1e7;

/** What a worker says when it is ready to run. `disks` is indexed as the queue's tasks are. */
export interface QueueStart {
  readonly threadId: number;
  readonly disks: readonly JobResult['disks'][];
  readonly warnings: readonly (readonly string[])[];
}

type ThreadCounts = Omit<QueueCost, 'ios' | 'helperCpuNs' | 'wakeups' | 'systemCalls' | 'batches'>;

function readThread(threadId: number): ThreadCounts | undefined {
  try {
    const read = (name: string) => readFileSync(`/proc/self/task/${threadId}/${name}`, 'latin1');
    const [stat, status] = [read('stat'), read('status')];
    // The fields are numbered from 1, and the second is a name that may hold spaces.
    const field = (number: number) => Number(stat.slice(stat.lastIndexOf(')') + 2).split(' ')[number - 3]);
    const switches = (kind: string) =>
      Number(new RegExp(`^${kind}_ctxt_switches:\\s*(\\d+)`, 'm').exec(status)?.[1] ?? 0);
    return {
      elapsedNs: nowNs(),
      cpuNs: (field(14) + field(15)) * CLOCK_TICK_NS,
      userNs: field(14) * CLOCK_TICK_NS,
      systemNs: field(15) * CLOCK_TICK_NS,
      voluntarySwitches: switches('voluntary'),
      involuntarySwitches: switches('nonvoluntary'),
      minorFaults: field(10),
      majorFaults: field(12),
    };
  } catch {
    return undefined; // The thread has ended.
  }
}

/**
 * Reads one queue's figures so far. Its CPU use is that of its own thread, ramp included. What only the queue's thread
 * can count, such as its wake-ups, is 0.
 */
export class InterimReader {
  readonly #queue: QueuePlan;
  readonly #meters: readonly Meters[];
  readonly #start: QueueStart;
  readonly #before: ThreadCounts | undefined;

  constructor(queue: QueuePlan, meters: readonly Meters[], start: QueueStart) {
    this.#queue = queue;
    this.#meters = meters;
    this.#start = start;
    this.#before = readThread(start.threadId);
  }

  /** Each task's index with its result. `endOf` gives the time up to which a task has run. */
  read(endOf: (task: number) => number): [number, JobResult][] {
    const { tasks, settings, id } = this.#queue;
    const { threadId, disks, warnings } = this.#start;
    const all = tasks.map(({ job, index }, at) => this.#meters[at].figures(job, endOf(index)));
    // What a ramp records is discarded at its end.
    const figures = all.map((each, at) =>
      this.#meters[at].times[Time.startNs] > 0 ? each : new Meters().figures(tasks[at].job, 0),
    );
    const ios = total(figures.flatMap((each) => DIRECTIONS.map((direction) => each[direction].latency.count)));
    const cost = { ...this.#usage(), ios, helperCpuNs: 0, wakeups: 0, systemCalls: 0, batches: 0 };
    return tasks.map(({ job, index, group }, at) => [
      index,
      {
        ...figures[at],
        job: { ...job, queue: settings },
        group,
        queue: id,
        threadId,
        endedAtMs: Date.now(),
        cost,
        disks: disks[at],
        latencyDepth: job.depth,
        wasStopped: false,
        warnings: warnings[at],
      },
    ]);
  }

  #usage(): ThreadCounts {
    const [before, now] = [this.#before, readThread(this.#start.threadId)];
    const since = (key: keyof ThreadCounts) => (before && now ? now[key] - before[key] : 0);
    return {
      elapsedNs: since('elapsedNs'),
      cpuNs: since('cpuNs'),
      userNs: since('userNs'),
      systemNs: since('systemNs'),
      voluntarySwitches: since('voluntarySwitches'),
      involuntarySwitches: since('involuntarySwitches'),
      minorFaults: since('minorFaults'),
      majorFaults: since('majorFaults'),
    };
  }
}
