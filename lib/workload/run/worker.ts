// The thread of one queue. It opens its disks, says that it is ready, runs when told to, and sends its results.
import { once } from 'node:events';
import { type MessagePort, parentPort, workerData } from 'node:worker_threads';
import type { Failure } from '../../base/errors.js';
import { explain, failureOf } from '../../base/errors.js';
import type { Disk, DiskInfo } from '../../index.js';
import type { QueueSettings } from '../jobs/fields/queue.js';
import type { Job } from '../jobs/job.js';
import { openFor, prepareThread, type QueuePlan, submitBatchOf, targetsOf } from '../plan/queues.js';
import { dropCache } from '../plan/targets.js';
import { CostMeter } from '../results/cost.js';
import type { JobResult } from '../results/result.js';
import { BatchDriver } from './batch-driver.js';
import { CachedClock, Issuer } from './issuer.js';
import { PromiseDriver } from './promise-driver.js';
import { RunStatus } from './status.js';

export interface WorkerSetup {
  readonly queue: QueuePlan;
  readonly status: SharedArrayBuffer;
  readonly epoch: number;
}

export type WorkerReport =
  | { readonly ready: true }
  | { readonly results: readonly (readonly [task: number, result: JobResult])[] }
  | { readonly error: Failure };

function notesOn({ options: { ioengine = 'auto' } }: Job, { engineWish }: QueueSettings, info: DiskInfo): string[] {
  const { engine, warnings } = info;
  const substituted = ioengine !== 'auto' && ioengine !== engine && !engineWish?.startsWith(engine);
  return [...warnings, ...(substituted ? [`ioengine=${ioengine} ran on qpair's ${engine} engine`] : [])];
}

async function measure({ queue, status, epoch }: WorkerSetup, disks: readonly Disk[], parent: MessagePort) {
  const targets = targetsOf(queue);
  const clock = new CachedClock();
  const driver = queue.settings.api === 'loop' ? new BatchDriver(disks, clock) : new PromiseDriver(disks, clock);
  const costs = new CostMeter(disks, driver);
  const places = queue.tasks.map((task) => task.regions.map(({ target }) => targets.indexOf(target)));
  let firstSlot = 0;
  const issuers = queue.tasks.map((task, index) => {
    const issuer = new Issuer(task, {
      clock,
      status: new RunStatus(status),
      epoch,
      firstSlot,
      ports: places[index].map((place) => driver.ports[place]),
      submitBatch: submitBatchOf(queue, task),
      allocate: (bytes) => disks[places[index][0]].allocate(bytes),
      onMeasuring: () => costs.start(),
      dropCaches: () => task.regions.forEach(({ target }) => void dropCache(target)),
    });
    firstSlot += issuer.depth;
    return issuer;
  });
  parent.postMessage({ ready: true } satisfies WorkerReport);
  await once(parent, 'message');
  clock.read();
  for (const issuer of issuers) issuer.start();
  await driver.run(issuers);
  const cost = costs.stop();
  return queue.tasks.map((task, index): [number, JobResult] => {
    const outcome = issuers[index].finish();
    const used = places[index].map((place) => ({ info: { ...disks[place].info }, stats: disks[place].stats() }));
    const warnings = [
      ...task.job.warnings,
      ...used.flatMap(({ info }) => notesOn(task.job, queue.settings, info)),
      ...outcome.warnings,
    ];
    const job = { ...task.job, queue: queue.settings };
    return [task.index, { ...outcome, job, group: task.group, queue: queue.id, cost, disks: used, warnings }];
  });
}

async function work(setup: WorkerSetup, parent: MessagePort): Promise<WorkerReport> {
  const disks: Disk[] = [];
  try {
    try {
      prepareThread(setup.queue);
      for (const target of targetsOf(setup.queue)) disks.push(await openFor(setup.queue, target));
      return { results: await measure(setup, disks, parent) };
    } finally {
      await Promise.all(disks.map((disk) => disk.close()));
    }
  } catch (error) {
    return { error: failureOf(explain(error, `job ${setup.queue.tasks[0].job.name}`)) };
  }
}

const parent = parentPort;
if (parent !== null) work(workerData, parent).then((report) => parent.postMessage(report));
