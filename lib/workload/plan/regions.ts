// Which bytes of a target a clone uses, and how large the target must therefore be.
import { statfsSync } from 'node:fs';
import { invalid, show } from '../../base/errors.js';
import { total } from '../../base/statistics.js';
import type { FileLayout } from '../jobs/fields/files.js';
import { type Amount, type Job, modifies } from '../jobs/job.js';
import { mix, Random } from '../requests/random.js';
import { largestBytes, sizesOf, smallestBytes, unitBytes } from '../requests/sizes.js';
import { nearestDirectory, type TargetKind } from './targets.js';
import type { TargetRegion, Task } from './task.js';

export interface TargetPlan {
  readonly target: string;
  readonly kind: TargetKind;
  readonly sizeBytes: number;
  /** The size that the jobs need. Past `sizeBytes`, the file must be laid out up to it. */
  neededBytes: number;
  /** How the file gets there: each step is asked for by a job that needs more than those before it. */
  readonly steps: { readonly layout: FileLayout; readonly endBytes: number }[];
  /** Set if a job writes the file until its file system is full, so that `neededBytes` is only an upper bound. */
  growsToFull: boolean;
}

function bytesOf(amount: Amount, wholeBytes: number, unit: number): number {
  return 'bytes' in amount ? amount.bytes : Math.floor((amount.share * wholeBytes) / unit) * unit;
}

function startOf(job: Job, clone: number, plan: TargetPlan, knownBytes: number): number {
  if (job.appends && plan.kind !== 'device' && plan.kind !== 'emulated') return plan.sizeBytes;
  const { offset, offsetIncrement } = job;
  const unit = job.offsetAlignBytes || smallestBytes(...sizesOf(job));
  // Blocks that were stored with `verify` are looked for where they were put: there, each percentage is rounded down.
  if (job.verify !== 'off' || ('bytes' in offset && 'bytes' in offsetIncrement)) {
    const down = job.offsetAlignBytes || unitBytes(...sizesOf(job));
    return bytesOf(offset, knownBytes, down) + clone * bytesOf(offsetIncrement, knownBytes, down);
  }
  return Math.ceil((bytesOf(offset, knownBytes, 1) + clone * bytesOf(offsetIncrement, knownBytes, 1)) / unit) * unit;
}

/** A size at which a file is sure to have filled its file system. */
function fullBytes({ target, neededBytes }: TargetPlan, job: Job): number {
  const { bfree, bsize } = statfsSync(nearestDirectory(target));
  return neededBytes + bfree * bsize + largestBytes(...sizesOf(job));
}

function grow(job: Job, plan: TargetPlan, end: number): void {
  const { target, kind } = plan;
  const need = `job ${show(job.name)} needs ${end} bytes of ${show(target)}, which has ${plan.neededBytes}`;
  if (kind === 'device' || kind === 'emulated' || end > Number.MAX_SAFE_INTEGER) {
    throw invalid(need, 'lower size or offset');
  }
  // What a check looks for in an existing file is not there if the file has to be extended.
  const mayExtend = job.conventions.extendsShortFiles && job.verify === 'off';
  if (((plan.sizeBytes > 0 && !mayExtend) || !job.mayCreate) && !modifies(job)) {
    throw invalid(`${need}, and a read job never changes a file`, 'lower size or offset, or remove the file');
  }
  if (job.isReadOnly) throw invalid(`${need}, and --readonly forbids filling it`, 'check the name, or leave that out');
  plan.neededBytes = end;
  plan.steps.push({ layout: job.layout, endBytes: end });
}

/** As in fio, a file whose size is within the range of `filesize` keeps it. */
function fileBytesOf(job: Job, clone: number, file: number, { neededBytes }: TargetPlan): number | undefined {
  const { fileSizeBytes: least, maxFileSizeBytes: most } = job;
  if (least === undefined || most <= least) return least;
  if (neededBytes >= least && neededBytes <= most) return neededBytes;
  const drawn = least + new Random(mix(mix(job.seed, clone), file)).fraction() * (most - least);
  const unit = smallestBytes(...sizesOf(job));
  return Math.max(least, Math.floor(drawn / unit) * unit, Math.min(most, largestBytes(...sizesOf(job))));
}

/** A clone's region of one of its `count` targets. It raises the size that the target needs. */
export function placeRegion(job: Job, clone: number, file: number, count: number, plan: TargetPlan): TargetRegion {
  const { target, kind } = plan;
  const unit = unitBytes(...sizesOf(job));
  const given = job.size !== undefined && 'bytes' in job.size ? Math.floor(job.size.bytes / count) : undefined;
  const fills = job.fillsDevice && modifies(job) && (kind === 'file' || kind === 'missing');
  const known =
    fileBytesOf(job, clone, file, plan) ?? (fills && given === undefined ? fullBytes(plan, job) : plan.neededBytes);
  if (known === 0 && given === undefined) {
    const state = kind === 'missing' ? 'does not exist' : 'is empty';
    throw invalid(`${show(target)} ${state}`, `check the name, or give job ${show(job.name)} a size such as size=1g`);
  }
  const limits = [job.size, job.fileSizeBytes, job.ioSize].filter((limit) => limit !== undefined);
  if (target === 'null:' && limits.length === 0 && Math.min(job.runtimeNs, job.maxIos) === Infinity) {
    throw invalid(`job ${show(job.name)} would never reach the end of null:`, 'give it a size or a runtime');
  }
  const start = startOf(job, clone, plan, known);
  const share = job.size === undefined ? Infinity : bytesOf(job.size, known, unit);
  const ownBytes = job.appends ? known : known - start;
  const askedBytes = job.fileSizeBytes === undefined ? (given ?? Math.min(share, ownBytes)) : ownBytes;
  const hasFixedEnd = job.conventions.stopsAtDeviceEnd && (kind === 'device' || kind === 'emulated');
  const length = hasFixedEnd ? Math.min(askedBytes, plan.sizeBytes - start) : askedBytes;
  const largest = largestBytes(...sizesOf(job));
  if (length < largest) {
    const room = `${Math.max(length, 0)} bytes of ${show(target)} from offset ${start}`;
    throw invalid(
      `job ${show(job.name)} has ${room}, too few for a block of ${largest}`,
      'raise size, or lower bs or offset',
    );
  }
  if (start + length > plan.neededBytes) grow(job, plan, start + length);
  plan.growsToFull ||= fills;
  const keepsNoData = target === 'null:';
  // fio gives a file that it only pretends to have the size that the job needs.
  const targetBytes = keepsNoData ? start + length : plan.neededBytes;
  const roundedUp = Math.ceil(length / unit) * unit;
  const runsOn =
    job.conventions.finishesLastBlock && job.distribution === undefined && start + roundedUp <= targetBytes;
  return {
    target,
    start,
    length: runsOn ? roundedUp : length - (length % unit),
    targetBytes,
    keepsNoData,
    isCutShort: length < askedBytes,
  };
}

export function budgetsOf(
  job: Job,
  regions: readonly TargetRegion[],
): Pick<Task, 'loopBytes' | 'totalBytes' | 'passBytes'> {
  const regionBytes = total(regions.map(({ length }) => length));
  const unit = unitBytes(...sizesOf(job));
  // With filesize, size limits only how much is moved.
  const limit =
    job.fileSizeBytes !== undefined && job.size !== undefined ? bytesOf(job.size, regionBytes, unit) : Infinity;
  const passBytes = Math.min(regionBytes, limit);
  const loopBytes = job.ioSize === undefined ? passBytes : bytesOf(job.ioSize, regionBytes, unit);
  // In fio, a loop ends with its pass, and further passes then make up an `io_size` that has not been reached. Only
  // random writes that keep no map go on past the end of a pass.
  const isWholeLoop = job.verify !== 'off' || (modifies(job) && job.distribution?.kind === 'uniform');
  const passes = isWholeLoop ? Infinity : Math.max(job.loops, Math.ceil(loopBytes / passBytes));
  return { loopBytes, totalBytes: Math.min(loopBytes * job.loops, passes * passBytes), passBytes };
}

/** A task's regions as far as their files have really grown. */
export function clipRegions(task: Task, sizeOf: (target: string) => number | undefined): Task {
  const unit = unitBytes(...sizesOf(task.job));
  const regions = task.regions.map((region) => {
    const targetBytes = sizeOf(region.target) ?? region.targetBytes;
    const room = Math.max(largestBytes(...sizesOf(task.job)), targetBytes - region.start);
    return { ...region, targetBytes, length: Math.min(region.length, room - (room % unit)) };
  });
  return { ...task, regions, ...budgetsOf(task.job, regions) };
}
