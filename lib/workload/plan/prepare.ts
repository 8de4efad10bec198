// Makes the last checks before a run, then lays out its data files and creates its logs. Until every check has passed, it
// only creates empty files, so a run that is refused changes no existing data.
import { mkdirSync, rmdirSync, rmSync, writeFileSync } from 'node:fs';
import { dirname } from 'node:path';
import { explain, invalid, show } from '../../base/errors.js';
import { total } from '../../base/statistics.js';
import type { DiskInfo } from '../../disk/types.js';
import { directionsOf } from '../jobs/job.js';
import { sizesOf, unitBytes } from '../requests/sizes.js';
import { logPaths } from '../results/logs.js';
import { SECTOR_BYTES } from '../verify/sector.js';
import { failureToClose } from './closing.js';
import { bytesToFill, checkNotInUse, layOut } from './layout.js';
import type { Plan } from './plan.js';
import { openFor, type QueuePlan, targetsOf, writesTo } from './queues.js';
import { hasHoles, isCacheable, isInMemory, statIfExists } from './targets.js';
import type { TargetRegion, Task } from './task.js';

function checkAlignment({ job }: Task, { target, start }: TargetRegion, unit: number, reason: string): void {
  const aligns = job.distribution === undefined ? [] : directionsOf(job).map((each) => job.alignBytes[each]);
  const skips = {
    'the size in rw': [job.skipBytes],
    zonerange: [job.zones?.rangeBytes ?? 0],
    zoneskip: [job.zones?.skipBytes ?? 0],
  };
  const values = { bs: [unitBytes(...sizesOf(job))], offset: [start], blockalign: aligns, ...skips };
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
  if (job.verifyHeaders) checkAlignment(task, region, SECTOR_BYTES, 'verify');
  if (region.keepsNoData && !job.conventions.mayVerifyNothing)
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
        // Nothing was written, and a failure is reported when the job closes the target.
        await failureToClose(disk);
        info = disk.info;
        opened.set(key, info);
      }
      for (const task of queue.tasks) {
        for (const region of task.regions) if (region.target === target) checkRegion(task, region, info);
      }
    }
  }
}

/** The directories above a path that do not exist, the outermost first. */
function missingFolders(path: string): string[] {
  const folder = dirname(path);
  return statIfExists(folder) === undefined ? [...missingFolders(folder), folder] : [];
}

/** Makes an empty file. Given `folders`, it also makes the directories on the way, and adds them to that list. */
function create(path: string, flag: 'w' | 'wx', folders?: string[]): void {
  try {
    for (const folder of folders ? missingFolders(path) : []) {
      mkdirSync(folder, { recursive: true });
      folders?.push(folder);
    }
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
  const folders: string[] = [];
  let ready = false;
  try {
    for (const { target } of plan.targets.filter(({ kind }) => kind === 'missing')) {
      create(target, 'wx', folders);
      made.push(target);
    }
    await tryOpening(queues);
    for (const target of plan.targets) await checkNotInUse(target);
    const totalBytes = total(plan.targets.map(bytesToFill));
    const onWritten = (bytes: number) => onFilled(bytes, totalBytes);
    for (const target of plan.targets) await layOut(target, { signal, onWritten });
    if (signal?.aborted) return [];
    for (const path of logs) create(path, 'w');
    ready = true;
    return made;
  } finally {
    if (!ready) for (const path of made) rmSync(path, { force: true });
    for (const folder of ready ? [] : folders.reverse()) removeIfEmpty(folder);
  }
}

function removeIfEmpty(folder: string): void {
  try {
    rmdirSync(folder);
  } catch {
    // Another program has put something there.
  }
}

/** Why a task's figures will not be those of a drive. */
export function caveatsOf({ job, regions }: Task, direct: boolean): string[] {
  const reads = directionsOf(job).includes('read');
  return regions.flatMap(({ target, start, length, keepsNoData, isCutShort }) => {
    const caveats: string[] = [];
    if (isCutShort)
      caveats.push(`${target} is smaller than the job's size, so the job used only ${length} bytes of it`);
    if (keepsNoData && job.verify !== 'off') caveats.push('null: keeps no data, so verify checked nothing');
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
