import { Worker } from 'node:worker_threads';
import { errorOf, explain, type QpairError } from '../../base/errors.js';
import { nowNs } from '../../base/system.js';
import { caveatsOf } from '../plan/prepare.js';
import type { QueuePlan } from '../plan/queues.js';
import { dropCache, readIntoCache } from '../plan/targets.js';
import type { Task } from '../plan/task.js';
import { Meters } from '../results/meter.js';
import type { JobResult } from '../results/result.js';
import { InterimReader } from '../watch/interim.js';
import { describeStall, type StallOptions, StallWatch } from '../watch/stalls.js';
import { type SteadyStateWatch, watchSteadyState } from '../watch/steady-state.js';
import type { RunStatus } from './status.js';
import type { WorkerReport, WorkerSetup } from './worker.js';

/** Left to itself, V8 lets a busy thread's young generation grow to 48 MB over the first minute. */
const YOUNG_GENERATION_MB = 6;

/** The main thread's side of one queue's worker. */
class QueueThread {
  readonly worker: Worker;
  readonly meters: readonly Meters[];
  readonly ready: Promise<void>;
  readonly ended: Promise<void>;
  results: readonly (readonly [number, JobResult])[] | undefined;
  interim: InterimReader | undefined;

  constructor(queue: QueuePlan, status: RunStatus, epoch: number) {
    const memories = queue.tasks.map(() => Meters.allocate());
    const worker = new Worker(new URL('./worker.js', import.meta.url), {
      workerData: { queue, status: status.memory, meters: memories, epoch } satisfies WorkerSetup,
      execArgv: [],
      resourceLimits: { maxYoungGenerationSizeMb: YOUNG_GENERATION_MB },
    });
    let error: QpairError | undefined;
    worker.on('error', (cause) => {
      error = explain(cause, `job ${queue.tasks[0].job.name}`);
    });
    this.worker = worker;
    this.meters = memories.map((memory) => new Meters(memory));
    this.ended = new Promise((resolve, reject) => {
      worker.once('exit', () => (error === undefined ? resolve() : reject(error)));
    });
    this.ready = new Promise((resolve, reject) => {
      this.ended.then(resolve, reject);
      worker.on('message', (report: WorkerReport) => {
        if ('results' in report) this.results = report.results;
        else if ('error' in report) error = errorOf(report.error);
        else this.interim = new InterimReader(queue, this.meters, report.ready);
        if ('ready' in report) resolve();
      });
    });
  }
}

/** The tasks that run together. Each queue has a thread of its own, which leaves this one free to watch them. */
export class Stage {
  readonly tasks: readonly Task[];
  /** Set if the stage was given up while a thread was blocked. That thread keeps the process from exiting. */
  hasBlockedThread = false;

  readonly #queues: readonly QueuePlan[];
  readonly #status: RunStatus;
  readonly #caveats = new Map<Task, string[]>();
  #threads: readonly QueueThread[] = [];
  #steadyState: SteadyStateWatch | undefined;

  constructor(queues: readonly QueuePlan[], status: RunStatus) {
    this.tasks = queues.flatMap((queue) => queue.tasks).sort((a, b) => a.index - b.index);
    this.#queues = queues;
    this.#status = status;
  }

  async run(options: StallOptions): Promise<JobResult[]> {
    this.#prepareCaches();
    const epoch = Date.now();
    const threads = this.#queues.map((queue) => new QueueThread(queue, this.#status, epoch));
    this.#threads = threads;
    for (const { ended } of threads) ended.catch(() => this.#status.stopAll());
    await Promise.allSettled(threads.map(({ ready }) => ready));
    for (const { worker } of threads) worker.postMessage('go');
    const stalls = new StallWatch(this.tasks, this.#status, options);
    this.#steadyState = watchSteadyState(this.tasks, this.#status);
    const allEnded = Promise.allSettled(threads.map(({ ended }) => ended)).then(() => false);
    this.hasBlockedThread = await Promise.race([allEnded, stalls.givenUp.then(() => true)]);
    stalls.stop();
    this.#steadyState.stop();
    if (!this.hasBlockedThread) await Promise.all(threads.map(({ ended }) => ended));
    return this.results((task, result) => {
      if (this.#status.isFinished(task.index)) return result;
      const cause = `${describeStall(task, stalls.blockedNs(task))}, which did not complete`;
      return { ...result, error: { code: 'ETIMEDOUT', cause, cure: "look for the drive's errors in dmesg" } };
    });
  }

  /** The results so far. `amend` may change those of the threads that are still running. */
  results(amend = (_: Task, result: JobResult) => result): JobResult[] {
    const final = new Map(this.#threads.flatMap(({ results }) => results ?? []));
    const endOf = (task: number) => (this.#status.isFinished(task) ? this.#status.seenNs(task) : nowNs());
    const running = new Map(
      this.#threads.flatMap(({ results, interim }) => (results ? [] : (interim?.read(endOf) ?? []))),
    );
    const steadyStates = this.#steadyState?.results();
    return this.tasks.flatMap((task) => {
      const interim = running.get(task.index);
      const result = final.get(task.index) ?? (interim && amend(task, interim));
      if (result === undefined) return [];
      const steadyState = steadyStates?.get(task.index);
      const warnings = [...result.warnings, ...(this.#caveats.get(task) ?? []), ...(steadyState?.warnings ?? [])];
      return { ...result, steadyState, warnings: [...new Set(warnings)] };
    });
  }

  #prepareCaches(): void {
    for (const { tasks, settings } of this.#queues) {
      for (const task of tasks.filter(({ job }) => !job.createOnly)) {
        // First, because cached pages hide the unwritten extents beneath them.
        if (task.job.invalidate) for (const { target } of task.regions) dropCache(target);
        this.#caveats.set(task, caveatsOf(task, settings.direct));
      }
    }
    for (const { job, regions } of this.tasks) if (job.preReads) for (const region of regions) readIntoCache(region);
  }
}
