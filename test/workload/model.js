import { defineJobs } from '#lib/workload/jobs/define.js';
import { planRun } from '#lib/workload/plan/plan.js';
import { submitBatchOf } from '#lib/workload/plan/queues.js';
import { Meters } from '#lib/workload/results/meter.js';
import { Issuer } from '#lib/workload/run/issuer.js';
import { RunStatus } from '#lib/workload/run/status.js';

/** One task with a drive of its own. */
class ModelThread {
  requests = [];
  batches = [];
  isStarted = false;
  #inFlight = [];

  constructor(task, { clock, status, epoch, latencyNs, store }) {
    const port = (file) => {
      const add = (op, slot, position, length, options, buffer) => {
        const request = { op, file, position, length, options, atNs: clock.nowNs, depth: this.#inFlight.length + 1 };
        this.requests.push(request);
        const outcome = store(request, buffer);
        const error = outcome instanceof Error ? outcome : undefined;
        this.#inFlight.push({ slot, length, error, endNs: clock.nowNs + latencyNs(request) });
      };
      return {
        read: (slot, buffer, position, length, given) => add('read', slot, position, length, given, buffer),
        write: (slot, buffer, position, length, given) => add('write', slot, position, length, given, buffer),
        trim: (slot, position, length, given) => add('trim', slot, position, length, given),
        flush: (slot, given) => add('flush', slot, 0, 0, given),
      };
    };
    this.issuer = new Issuer(task, {
      clock,
      status,
      meters: new Meters(),
      epoch,
      firstSlot: 0,
      ports: task.regions.map((_, file) => port(file)),
      submitBatch: submitBatchOf({ settings: task.job.queue }, task),
      allocate: (bytes) => new Uint8Array(bytes),
      onMeasuring() {},
      dropCaches() {},
    });
  }

  get wakeNs() {
    return Math.min(this.issuer.wakeNs, ...this.#inFlight.map(({ endNs }) => endNs));
  }

  /** Reports what has completed by `nowNs`, and issues all that the task will. */
  step(nowNs) {
    if (this.isStarted) this.#complete(nowNs);
    else this.issuer.start();
    this.isStarted = true;
    for (let again = true; again; ) {
      if (this.requests.length > 1e6) throw new Error('the job does not end');
      const before = this.requests.length;
      again = this.issuer.issue();
      if (this.requests.length > before) this.batches.push(this.requests.length - before);
    }
    if (this.issuer.finished) this.result = this.issuer.finish();
  }

  #complete(nowNs) {
    const ended = this.#inFlight.filter(({ endNs }) => endNs <= nowNs);
    const done = ended.filter(({ error }) => error === undefined);
    for (const { slot, error } of ended) if (error !== undefined) this.issuer.reject(slot, error);
    this.#inFlight = this.#inFlight.filter(({ endNs }) => endNs > nowNs);
    const column = (key) => Int32Array.from(done, (request) => request[key]);
    this.issuer.completeAll(column('slot'), column('length'), done.length);
  }
}

/**
 * Runs the jobs of one stage in virtual time, each against a drive that takes `latencyNs(request)` for each request.
 * Returns for each job every request, the size of each batch, and what the job measured. `store(request, buffer)` may
 * move the data, or return an error with which the request fails. `lateNs` says how late each job's thread gets a CPU.
 */
export async function runModels(
  sections,
  { latencyNs = () => 100_000, store = () => {}, conventions, epoch = 1000, lateNs = [] } = {},
) {
  const jobs = defineJobs(
    sections.map((options) => ({ filename: 'null:', ...options })),
    undefined,
    conventions,
  );
  const { tasks } = await planRun(jobs, false);
  const clock = { nowNs: 0, read() {} };
  const context = { clock, status: RunStatus.create(tasks.length), epoch, latencyNs, store };
  const keepingData = (task) => ({ ...task, regions: task.regions.map((each) => ({ ...each, keepsNoData: false })) });
  const threads = tasks.map((task) => new ModelThread(keepingData(task), context));
  const wakeNsOf = (thread) => (thread.isStarted ? thread.wakeNs : (lateNs[threads.indexOf(thread)] ?? 0));
  for (let running = threads; running.length > 0; running = running.filter(({ issuer }) => !issuer.finished)) {
    clock.nowNs = Math.ceil(Math.min(...running.map(wakeNsOf)));
    if (clock.nowNs === Infinity) throw new Error('the job waits for nothing');
    for (const thread of running) if (wakeNsOf(thread) <= clock.nowNs) thread.step(clock.nowNs);
  }
  return threads.map(({ requests, batches, result }) => ({ requests, batches, result }));
}

/** Does what `runModels` does, for one job. */
export async function runModel(options, settings) {
  return (await runModels([options], settings))[0];
}

/** A `store` whose reads return what was last written at the same position. */
export function keepingStore() {
  const blocks = new Map();
  return ({ op, position, length }, buffer) => {
    if (op === 'write') blocks.set(position, buffer.slice(0, length));
    if (op === 'read' && blocks.has(position)) buffer.set(blocks.get(position));
  };
}
