// Makes the last checks before a run, then fills its data files and creates its logs. Until every check has passed, it
// only creates empty files, so a run that is refused changes no existing data.
import { rmSync, writeFileSync } from 'node:fs';
import { explain, invalid, show } from '../../base/errors.js';
import { total } from '../../base/statistics.js';
import type { DiskInfo } from '../../disk/types.js';
import { directionsOf } from '../jobs/job.js';
import { sizesOf, unitBytes } from '../requests/sizes.js';
import { SECTOR_BYTES } from '../requests/verify.js';
import { logPaths } from '../results/logs.js';
import { fillFile } from './fill.js';
import type { Plan } from './plan.js';
import { openFor, type QueuePlan, targetsOf, writesTo } from './queues.js';
import { hasHoles, isCacheable, isInMemory } from './targets.js';
import type { TargetRegion, Task } from './task.js';

function checkAlignment({ job }: Task, { target, start }: TargetRegion, unit: number, reason: string): void {
  const aligns = job.distribution === undefined ? [] : directionsOf(job).map((each) => job.alignBytes[each]);
  const values = { bs: [unitBytes(...sizesOf(job))], offset: [start], blockalign: aligns };
  for (const [name, amounts] of Object.entries(values)) {
    const odd = amounts.find((bytes) => bytes % unit !== 0);
    if (odd === undefined) continue;
    throw invalid(
      `${name} of job ${show(job.name)} is ${odd}, but ${reason} on ${show(target)} needs a multiple of ${unit}`,
      `align ${name}`,
    );
  }
}

function checkRegion(task: Task, region: TargetRegion, info: DiskInfo): void {
  const { job } = task;
  if (info.direct) checkAlignment(task, region, info.blockSize, 'direct I/O');
  if (job.verify === 'off') return;
  checkAlignment(task, region, SECTOR_BYTES, 'verify');
  if (info.engine === 'null')
    throw invalid(`job ${show(job.name)} has verify, but null: keeps no data`, 'use sim: or a file');
}

/** Opens each target as its queue will, so that a fault in a late stage shows before the first one has written. */
async function tryOpening(queues: readonly QueuePlan[]): Promise<void> {
  const opened = new Map<string, DiskInfo>();
  for (const queue of queues) {
    for (const target of targetsOf(queue)) {
      const key = JSON.stringify([target, queue.settings, queue.depth, writesTo(queue, target)]);
      let info = opened.get(key);
      if (info === undefined) {
        const disk = await openFor(queue, target);
        await disk.close();
        info = disk.info;
        opened.set(key, info);
      }
      for (const task of queue.tasks) {
        for (const region of task.regions) if (region.target === target) checkRegion(task, region, info);
      }
    }
  }
}

function create(path: string, flag: 'w' | 'wx'): void {
  try {
    writeFileSync(path, '', { flag });
  } catch (error) {
    throw explain(error, `cannot make ${show(path)}`, {
      EACCES: 'use a directory that you can write to',
      EEXIST: 'if it is a symbolic link to a missing file, give the path of that file',
    });
  }
}

/** Returns the files that it made. If it fails or is aborted, it removes them. */
export async function prepare(
  plan: Plan,
  queues: readonly QueuePlan[],
  signal: AbortSignal | undefined,
  onFilled: (bytes: number, totalBytes: number) => void,
): Promise<string[]> {
  const logs = new Set(plan.tasks.flatMap((task) => logPaths(task).map(([, path]) => path)));
  const made: string[] = [];
  let ready = false;
  try {
    for (const { target } of plan.targets.filter(({ kind }) => kind === 'missing')) {
      create(target, 'wx');
      made.push(target);
    }
    await tryOpening(queues);
    const short = plan.targets.filter(({ sizeBytes, neededBytes }) => neededBytes > sizeBytes);
    const totalBytes = total(short.map(({ sizeBytes, neededBytes }) => neededBytes - sizeBytes));
    const onWritten = (bytes: number) => onFilled(bytes, totalBytes);
    for (const { target, neededBytes } of short) await fillFile(target, neededBytes, { signal, onWritten });
    if (signal?.aborted) return [];
    for (const path of logs) create(path, 'w');
    ready = true;
    return made;
  } finally {
    if (!ready) for (const path of made) rmSync(path, { force: true });
  }
}

/** Why a task's figures will not be those of a drive. */
export function caveatsOf({ job, regions }: Task, direct: boolean): string[] {
  const reads = directionsOf(job).includes('read');
  return regions.flatMap(({ target, start, length }) => {
    const caveats: string[] = [];
    if (reads && hasHoles(target, start, length)) {
      caveats.push(
        `${target} has holes or unwritten extents, which are read without touching the drive; write it in full first`,
      );
    }
    if (isInMemory(target)) caveats.push(`${target} is on a file system in memory: these figures are the page cache's`);
    else if (!direct && isCacheable(target)) {
      caveats.push('these figures include the page cache; use direct=1 to measure the drive');
    }
    return caveats;
  });
}
