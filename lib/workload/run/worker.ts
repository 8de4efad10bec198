// The thread of one queue. It opens its disks, says that it is ready, runs when told to, and sends its results.
import { once } from 'node:events';
import { type MessagePort, parentPort, workerData } from 'node:worker_threads';
import type { Failure } from '../../base/errors.js';
import { explain, failureOf } from '../../base/errors.js';
import { system } from '../../base/system.js';
import type { Disk, DiskInfo } from '../../index.js';
import type { QueueSettings } from '../jobs/fields/queue.js';
import type { Job } from '../jobs/job.js';
import { afterClosing, failureToClose } from '../plan/closing.js';
import { openFor, prepareThread, type QueuePlan, submitBatchOf, targetsOf } from '../plan/queues.js';
import { PageCaches } from '../plan/targets.js';
import type { Task } from '../plan/task.js';
import { CostMeter } from '../results/cost.js';
import { Meters } from '../results/meter.js';
import type { JobResult } from '../results/result.js';
import type { QueueStart } from '../watch/interim.js';
import { BatchDriver } from './batch-driver.js';
import { CachedClock, Issuer } from './issuer.js';
import { PromiseDriver } from './promise-driver.js';
import { RunStatus } from './status.js';

export interface WorkerSetup {
  readonly queue: QueuePlan;
  readonly status: SharedArrayBuffer;
  /** The memory of each task's `Meters`. */
  readonly meters: readonly SharedArrayBuffer[];
  readonly epoch: number;
}

export type WorkerReport =
  | { readonly ready: QueueStart }
  | { readonly results: readonly (readonly [task: number, result: JobResult])[] }
  | { readonly error: Failure };

function notesOn({ engineName: ioengine, options }: Job, { engineWish }: QueueSettings, info: DiskInfo): string[] {
  const { engine, warnings } = info;
  const substituted =
    'ioengine' in options && ioengine !== 'auto' && ioengine !== engine && !engineWish?.startsWith(engine);
  return [...warnings, ...(substituted ? [`ioengine=${ioengine} ran on qpair's ${engine} engine`] : [])];
}

async function measure({ queue, status, meters, epoch }: WorkerSetup, disks: readonly Disk[], parent: MessagePort) {
  const targets = targetsOf(queue);
  const clock = new CachedClock();
  const driver = queue.settings.api === 'loop' ? new BatchDriver(disks, clock) : new PromiseDriver(disks, clock);
  const costs = new CostMeter(disks, driver);
  const places = queue.tasks.map((task) => task.regions.map(({ target }) => targets.indexOf(target)));
  const caches = new PageCaches();
  let firstSlot = 0;
  const issuers = queue.tasks.map((task, index) => {
    const issuer = new Issuer(task, {
      clock,
      status: new RunStatus(status),
      meters: new Meters(meters[index]),
      epoch,
      firstSlot,
      ports: places[index].map((place) => driver.ports[place]),
      submitBatch: submitBatchOf(queue, task),
      allocate: (bytes) => disks[places[index][0]].allocate(bytes),
      onMeasuring: () => costs.start(),
      dropCaches: () => {
        for (const { target } of task.regions) caches.drop(target);
        clock.read();
      },
    });
    firstSlot += issuer.depth;
    return issuer;
  });
  const usedBy = (index: number) =>
    places[index].map((at) => ({ info: { ...disks[at].info }, stats: disks[at].stats() }));
  const warningsOf = ({ job }: Task, index: number) => [
    ...job.warnings,
    ...places[index].flatMap((at) => notesOn(job, queue.settings, disks[at].info)),
  ];
  const threadId = system().threadId();
  const ready = {
    threadId,
    disks: queue.tasks.map((_, index) => usedBy(index)),
    warnings: queue.tasks.map(warningsOf),
  };
  parent.postMessage({ ready } satisfies WorkerReport);
  await once(parent, 'message');
  clock.read();
  for (const issuer of issuers) issuer.start();
  await driver.run(issuers).finally(() => caches.close());
  const shared = { queue: queue.id, threadId, cost: costs.stop(), endedAtMs: Date.now() };
  return queue.tasks.map((task, index): [number, JobResult] => {
    const outcome = issuers[index].finish();
    const warnings = [...warningsOf(task, index), ...outcome.warnings];
    const job = { ...task.job, queue: queue.settings };
    return [task.index, { ...outcome, ...shared, job, group: task.group, disks: usedBy(index), warnings }];
  });
}

async function work(setup: WorkerSetup, parent: MessagePort): Promise<WorkerReport> {
  const disks: Disk[] = [];
  try {
    prepareThread(setup.queue);
    for (const target of targetsOf(setup.queue)) disks.push(await openFor(setup.queue, target));
    const results = await measure(setup, disks, parent);
    const closings = await Promise.all(
      disks.map(async (disk) => {
        const { target, warnings } = disk.info;
        return { target, failure: await failureToClose(disk), warnings };
      }),
    );
    return { results: results.map(([task, result]) => [task, afterClosing(result, closings)]) };
  } catch (error) {
    // The first error is the one to report.
    await Promise.all(disks.map(failureToClose));
    return { error: failureOf(explain(error, `job ${setup.queue.tasks[0].job.name}`)) };
  }
}

const parent = parentPort;
if (parent !== null) work(workerData, parent).then((report) => parent.postMessage(report));
