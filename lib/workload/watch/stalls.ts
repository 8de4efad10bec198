// Notices tasks whose thread is blocked on a request, which nothing can interrupt.

import { show } from '../../base/errors.js';
import { nowNs } from '../../base/system.js';
import { formatDuration } from '../../base/units.js';
import type { Task } from '../plan/task.js';
import type { RunStatus } from '../run/status.js';

const LOOK_INTERVAL_MS = 250;
/** A job that is not overdue gets this long, which is also the time that Linux gives an NVMe command. */
const PATIENCE_NS = 30e9;
/** After a stop, the run waits this long for a blocked task before it reports without it. */
const GRACE_NS = 2e9;

export interface StallOptions {
  readonly signal?: AbortSignal | undefined;
  /** Is given a sentence for the user while the run goes on. */
  readonly onNotice?: ((notice: string) => void) | undefined;
  /** How long a task that should have ended may be blocked before that is said. */
  readonly overdueNs?: number | undefined;
}

/** What a task is waiting for, for a message. */
export function describeStall({ job, regions }: Task, blockedNs: number): string {
  const targets = regions.length === 1 ? show(regions[0].target) : 'one of its files';
  return `job ${show(job.name)} has waited ${formatDuration(blockedNs)} for a request to ${targets}`;
}

/** Watches the tasks of a stage from their start until `stop`. */
export class StallWatch {
  /** Resolves if the run has been aborted, and every task that is left is blocked. */
  readonly givenUp: Promise<void>;

  readonly #tasks: readonly Task[];
  readonly #status: RunStatus;
  readonly #options: StallOptions;
  readonly #startNs = nowNs();
  readonly #noticed = new Set<Task>();
  #abortedNs = Infinity;
  #timer: NodeJS.Timeout | undefined;

  constructor(tasks: readonly Task[], status: RunStatus, options: StallOptions) {
    this.#tasks = tasks;
    this.#status = status;
    this.#options = options;
    this.givenUp = new Promise((resolve) => {
      this.#timer = setInterval(() => this.#look() && resolve(), LOOK_INTERVAL_MS);
    });
  }

  blockedNs({ index }: Task): number {
    return nowNs() - Math.max(this.#status.seenNs(index), this.#startNs);
  }

  stop(): void {
    clearInterval(this.#timer);
  }

  /** Returns true if it is time to give up. */
  #look(): boolean {
    const { signal, onNotice, overdueNs = 3e9 } = this.#options;
    const running = this.#tasks.filter(({ index }) => !this.#status.isFinished(index));
    for (const task of running) {
      const blockedNs = this.blockedNs(task);
      const isLate = blockedNs >= PATIENCE_NS || (blockedNs >= overdueNs && this.#isOverdue(task));
      if (!isLate || this.#noticed.has(task)) continue;
      this.#noticed.add(task);
      onNotice?.(`${describeStall(task, blockedNs)}; Ctrl-C reports what has been measured`);
    }
    if (signal?.aborted) this.#abortedNs = Math.min(this.#abortedNs, nowNs());
    // Only the parent of the run can end a blocked thread, and only one that listens for notices knows to do so.
    const mayGiveUp = onNotice !== undefined && nowNs() - this.#abortedNs >= GRACE_NS / 4;
    return mayGiveUp && running.length > 0 && running.every((task) => this.blockedNs(task) >= GRACE_NS);
  }

  #isOverdue({ job, index }: Task): boolean {
    // A last flush may rightly take long after the run time is over.
    if (job.endFlush && this.#status.progress(index).elapsedNs >= job.runtimeNs) return false;
    return this.#status.isStopped(index) || nowNs() - this.#startNs > job.startDelayNs + job.rampNs + job.runtimeNs;
  }
}
