import { defineJobs } from '#lib/workload/jobs/define.js';
import { planRun } from '#lib/workload/plan/plan.js';
import { submitBatchOf } from '#lib/workload/plan/queues.js';
import { Meters } from '#lib/workload/results/meter.js';
import { Issuer } from '#lib/workload/run/issuer.js';
import { RunStatus } from '#lib/workload/run/status.js';

/**
 * Runs one job in virtual time, against a drive that takes `latencyNs(request)` for each request.
 * Returns every request, the size of each batch, and what the job measured. `store(request, buffer)` may move the data,
 * or return an error with which the request fails.
 */
export async function runModel(
  options,
  { latencyNs = () => 100_000, store = () => {}, conventions, epoch = 1000 } = {},
) {
  const jobs = defineJobs([{ filename: 'null:', ...options }], undefined, conventions);
  const [planned] = (await planRun(jobs, false)).tasks;
  const task = { ...planned, regions: planned.regions.map((region) => ({ ...region, keepsNoData: false })) };
  const clock = { nowNs: 0, read() {} };
  const requests = [];
  const batches = [];
  let inFlight = [];
  const port = (file) => {
    const add = (op, slot, position, length, given, buffer) => {
      const request = { op, file, position, length, options: given, atNs: clock.nowNs, depth: inFlight.length + 1 };
      requests.push(request);
      const outcome = store(request, buffer);
      inFlight.push({
        slot,
        length,
        error: outcome instanceof Error ? outcome : undefined,
        endNs: clock.nowNs + latencyNs(request),
      });
    };
    return {
      read: (slot, buffer, position, length, given) => add('read', slot, position, length, given, buffer),
      write: (slot, buffer, position, length, given) => add('write', slot, position, length, given, buffer),
      trim: (slot, position, length, given) => add('trim', slot, position, length, given),
      flush: (slot, given) => add('flush', slot, 0, 0, given),
    };
  };
  const issuer = new Issuer(task, {
    clock,
    status: RunStatus.create(1),
    meters: new Meters(),
    epoch,
    firstSlot: 0,
    ports: task.regions.map((_, file) => port(file)),
    submitBatch: submitBatchOf({ settings: task.job.queue }, task),
    allocate: (bytes) => new Uint8Array(bytes),
    onMeasuring() {},
    dropCaches() {},
  });
  issuer.start();
  for (;;) {
    for (let again = true; again; ) {
      if (requests.length > 1e6) throw new Error('the job does not end');
      const before = requests.length;
      again = issuer.issue();
      if (requests.length > before) batches.push(requests.length - before);
    }
    if (issuer.finished) return { requests, batches, result: issuer.finish() };
    clock.nowNs = Math.ceil(Math.min(issuer.wakeNs, ...inFlight.map(({ endNs }) => endNs)));
    if (clock.nowNs === Infinity) throw new Error('the job waits for nothing');
    const ended = inFlight.filter(({ endNs }) => endNs <= clock.nowNs);
    const done = ended.filter(({ error }) => error === undefined);
    for (const { slot, error } of ended) if (error !== undefined) issuer.reject(slot, error);
    inFlight = inFlight.filter(({ endNs }) => endNs > clock.nowNs);
    const column = (key) => Int32Array.from(done, (request) => request[key]);
    issuer.completeAll(column('slot'), column('length'), done.length);
  }
}
