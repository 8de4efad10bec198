import type { Clock } from '../../base/request.js';
import type { Task } from '../plan/task.js';
import type { RunStatus } from './status.js';

/** A job that is ahead sleeps at least this long, so that it leaves the CPU to those that it waits for. */
const MIN_SLEEP_NS = 50e3;
/** How many requests a job may be ahead of its share, besides its depth. It keeps fast jobs from sleeping at every step. */
const SLACK_REQUESTS = 32;

/**
 * Keeps a task's share of its flow's requests to its share of the weights, among the tasks that are running. As in fio,
 * flushes and reads for verification count too. A task takes part from its start to its end, over all its passes.
 */
export class Flow {
  /** When to ask again after a refusal. */
  wakeNs = 0;

  readonly #task: Task;
  readonly #weight: number;
  readonly #sleepNs: number;
  readonly #status: RunStatus;
  readonly #clock: Clock;
  /** The requests so far for each unit of weight, which is equal among tasks that are in step. */
  #progress = Number.NaN;

  constructor(task: Task, { weight, sleepNs }: NonNullable<Task['job']['flow']>, status: RunStatus, clock: Clock) {
    this.#task = task;
    this.#weight = weight;
    this.#sleepNs = Math.max(sleepNs, MIN_SLEEP_NS);
    this.#status = status;
    this.#clock = clock;
    // Every task of a stage is made before any runs, so the others wait for this one even if its thread starts late.
    if (task.job.startDelayNs === 0 && task.waitsFor.length === 0) this.#post(0);
  }

  admits(): boolean {
    let least = Infinity;
    for (const peer of this.#task.flowPeers) least = Math.min(least, this.#status.flowOf(peer));
    // A task with `startdelay` or `wait_for` joins the others where they are.
    if (Number.isNaN(this.#progress)) this.#post(least === Infinity ? 0 : least);
    if ((this.#progress - least) * this.#weight < this.#task.job.depth + SLACK_REQUESTS) return true;
    this.wakeNs = this.#clock.nowNs + this.#sleepNs;
    return false;
  }

  charge(): void {
    this.#post(this.#progress + 1 / this.#weight);
  }

  /** The others no longer wait for this task. */
  leave(): void {
    this.#post(Infinity);
  }

  #post(progress: number): void {
    this.#progress = progress;
    this.#status.postFlow(this.#task.index, progress);
  }
}
