// From jobs to tasks: which bytes of which targets each clone uses. Nothing here writes.
import { dirname, isAbsolute } from 'node:path';
import { isDeviceFolder } from '../../backends/file/device-folder.js';
import { hasScheme } from '../../backends/schemes.js';
import { invalid, show } from '../../base/errors.js';
import { identityOf } from '../../base/os/file-identity.js';
import { total } from '../../base/statistics.js';
import { allTargets, targetNames } from '../jobs/files.js';
import { type Amount, directionsOf, type Job, modifies } from '../jobs/job.js';
import { mix } from '../requests/random.js';
import { largestBytes, sizesOf, unitBytes } from '../requests/sizes.js';
import { kindOf, sizeOf, statIfExists, type TargetKind } from './targets.js';
import type { TargetRegion, Task } from './task.js';

export interface TargetPlan {
  readonly target: string;
  readonly kind: TargetKind;
  readonly sizeBytes: number;
  /** The size that the jobs need. Past `sizeBytes`, the file must be filled up to it. */
  neededBytes: number;
}

export interface Plan {
  readonly tasks: readonly Task[];
  readonly targets: readonly TargetPlan[];
}

async function checkCreatable(job: Job, path: string): Promise<void> {
  const missing = (cure: string) => invalid(`${show(path)} does not exist`, cure);
  const folder = dirname(path);
  if (await isDeviceFolder(folder)) throw missing('"qpair doctor" lists the drives');
  if (job.isReadOnly) {
    throw invalid(
      `${show(path)} does not exist, and --readonly forbids making it`,
      'check the name, or leave that out',
    );
  }
  if (!job.mayCreate) throw missing('check the name, as this run makes no file');
  if (statIfExists(folder)?.isDirectory() === true) return;
  const isMoved = job.directories.length > 0 && job.targets.some((name) => isAbsolute(name));
  const why = isMoved
    ? 'as in fio, directory goes before even an absolute filename, so leave one of them out, or '
    : '';
  throw missing(`${why}make the directory ${show(folder)} first`);
}

function bytesOf(amount: Amount, wholeBytes: number, unit: number): number {
  return 'bytes' in amount ? amount.bytes : Math.floor((amount.share * wholeBytes) / unit) * unit;
}

/** A job's region of one of its `count` targets. It raises the size that the target needs. */
function placeRegion(job: Job, clone: number, plan: TargetPlan, count: number): TargetRegion {
  const { target, kind } = plan;
  const unit = unitBytes(...sizesOf(job));
  const known = job.fileSizeBytes ?? plan.neededBytes;
  const given = job.size !== undefined && 'bytes' in job.size ? Math.floor(job.size.bytes / count) : undefined;
  if (known === 0 && given === undefined) {
    const state = kind === 'missing' ? 'does not exist' : 'is empty';
    throw invalid(`${show(target)} ${state}`, `check the name, or give job ${show(job.name)} a size such as size=1g`);
  }
  const limits = [job.size, job.fileSizeBytes, job.ioSize].filter((limit) => limit !== undefined);
  if (target === 'null:' && limits.length === 0 && Math.min(job.runtimeNs, job.maxIos) === Infinity) {
    throw invalid(`job ${show(job.name)} would never reach the end of null:`, 'give it a size or a runtime');
  }
  const start = bytesOf(job.offset, known, unit) + clone * bytesOf(job.offsetIncrement, known, unit);
  const share = job.size === undefined ? Infinity : bytesOf(job.size, known, unit);
  const length = job.fileSizeBytes === undefined ? (given ?? Math.min(share, known - start)) : known - start;
  const largest = largestBytes(...sizesOf(job));
  if (length < largest) {
    const room = `${Math.max(length, 0)} bytes of ${show(target)} from offset ${start}`;
    throw invalid(
      `job ${show(job.name)} has ${room}, too few for a block of ${largest}`,
      'raise size, or lower bs or offset',
    );
  }
  const end = start + length;
  if (end > plan.neededBytes) {
    const need = `job ${show(job.name)} needs ${end} bytes of ${show(target)}, which has ${plan.neededBytes}`;
    if (kind === 'device' || kind === 'emulated' || end > Number.MAX_SAFE_INTEGER) {
      throw invalid(need, 'lower size or offset');
    }
    if ((plan.sizeBytes > 0 || !job.mayCreate) && !modifies(job)) {
      throw invalid(`${need}, and a read job never changes a file`, 'lower size or offset, or remove the file');
    }
    if (job.isReadOnly)
      throw invalid(`${need}, and --readonly forbids filling it`, 'check the name, or leave that out');
    plan.neededBytes = end;
  }
  return { target, start, length: length - (length % unit) };
}

function loopBytesOf(job: Job, regions: readonly TargetRegion[]): number {
  const regionBytes = total(regions.map(({ length }) => length));
  const unit = unitBytes(...sizesOf(job));
  if (job.ioSize !== undefined) return bytesOf(job.ioSize, regionBytes, unit);
  // With filesize, size limits only how much is moved.
  const limit =
    job.fileSizeBytes !== undefined && job.size !== undefined ? bytesOf(job.size, regionBytes, unit) : Infinity;
  return Math.min(regionBytes, limit);
}

function overlap(a: TargetRegion, b: TargetRegion): boolean {
  return a.target === b.target && a.start < b.start + b.length && b.start < a.start + a.length;
}

/** Refuses a run in which a job would change a drive. */
function checkHarmless(jobs: readonly Job[]): void {
  for (const job of jobs.filter(modifies)) {
    const drive = allTargets([job]).find((target) => kindOf(target) === 'device');
    if (drive === undefined) continue;
    const action = `job ${show(job.name)} ${directionsOf(job).includes('write') ? 'writes to' : 'trims'} ${show(drive)}`;
    throw invalid(`${action}, which destroys its data`, 'add --allow-destroy if you mean it');
  }
}

/** `allowDestroy` lets a job write to a device. */
export async function planRun(jobs: readonly Job[], allowDestroy: boolean): Promise<Plan> {
  if (!allowDestroy) checkHarmless(jobs);
  const targets = new Map<string, TargetPlan>();
  const planOf = async (job: Job, target: string) => {
    const key = hasScheme(target) ? target : identityOf(target);
    const kind = kindOf(target);
    if (kind === 'missing' && !targets.has(key)) await checkCreatable(job, target);
    const sizeBytes = targets.get(key)?.sizeBytes ?? (await sizeOf(target, kind));
    const plan = targets.get(key) ?? { target, kind, sizeBytes, neededBytes: sizeBytes };
    targets.set(key, plan);
    return plan;
  };
  const tasks: Omit<Task, 'contended'>[] = [];
  let [stage, group] = [0, 0];
  for (const job of jobs) {
    if (tasks.length > 0 && job.stonewall) stage++;
    if (tasks.length > 0 && (job.stonewall || job.newGroup)) group++;
    for (let clone = 0; clone < job.clones; clone++) {
      const names = targetNames(job, clone);
      const regions: TargetRegion[] = [];
      for (const name of names) regions.push(placeRegion(job, clone, await planOf(job, name), names.length));
      // Jobs that run together must not follow each other through the same blocks. A later stage or run may retrace
      // them.
      const seed = mix(job.seed, tasks.filter((task) => task.stage === stage).length);
      tasks.push({
        job,
        index: tasks.length,
        clone,
        stage,
        group,
        seed,
        regions,
        loopBytes: loopBytesOf(job, regions),
      });
    }
  }
  const isContended = (task: (typeof tasks)[number]) =>
    tasks.some(
      (other) =>
        other !== task &&
        other.stage === task.stage &&
        modifies(other.job) &&
        other.regions.some((theirs) => task.regions.some((ours) => overlap(ours, theirs))),
    );
  return {
    tasks: tasks.map((task) => ({ ...task, contended: task.job.verify !== 'off' && isContended(task) })),
    targets: [...targets.values()],
  };
}
