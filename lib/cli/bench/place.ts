// What `qpair bench` sets up around a run, and takes down after it.
import { holdController } from '../../admin/controller.js';
import type { AdminHandle } from '../../backends/schemes.js';
import { invalid, show } from '../../base/errors.js';
import type { BenchRequest } from '../../workload/jobs/command-line.js';
import { allTargets } from '../../workload/jobs/files.js';
import { type Job, modifies } from '../../workload/jobs/job.js';
import { afterClosing, failureToClose, type TargetClosing } from '../../workload/plan/closing.js';
import { withScratchDirectory } from '../../workload/plan/scratch.js';
import type { JobResult } from '../../workload/results/result.js';

const SCRATCH_BYTES = 512 * 2 ** 20;
const NULL_BLK_BYTES = 256 * 2 ** 20;

type Use<T> = (jobs: readonly Job[]) => Promise<T>;

/** Gives the jobs that name no file one scratch file between them. */
export function withScratch<T>({ jobs, scratchJobs, scratchParent }: BenchRequest, use: Use<T>): Promise<T> {
  if (scratchJobs.length === 0) return use(jobs);
  return withScratchDirectory(scratchParent, (directory) => {
    const moveToScratch = (job: Job): Job => {
      const sized = job.fileSizeBytes !== undefined || (job.size !== undefined && 'bytes' in job.size);
      const fileSizeBytes = sized ? job.fileSizeBytes : SCRATCH_BYTES;
      return { ...job, directories: [directory], targets: job.fileCount === 1 ? ['data'] : [], fileSizeBytes };
    };
    return use(jobs.map((job) => (scratchJobs.includes(job) ? moveToScratch(job) : job)));
  });
}

/** How much of a device a job reaches, as far as its options say in bytes. */
function reachOf({ size, fileSizeBytes, offset, offsetIncrement, clones }: Job): number {
  const bytes = (amount: Job['size']) => (amount !== undefined && 'bytes' in amount ? amount.bytes : 0);
  return fileSizeBytes ?? bytes(offset) + (clones - 1) * bytes(offsetIncrement) + (bytes(size) || NULL_BLK_BYTES);
}

/** Runs every job on a disposable device. */
export async function withNullBlk<T>({ jobs }: BenchRequest, use: Use<T>): Promise<T> {
  const named = jobs.flatMap((job) => [...job.targets, ...job.directories])[0];
  if (named !== undefined)
    throw invalid('--null-blk makes its own device', `leave out it or the target ${show(named)}`);
  const { createBenchDevice } = await import('../../testing/bench-device.js');
  const device = await createBenchDevice(Math.max(...jobs.map(reachOf)));
  try {
    return await use(
      jobs.map((job) => ({ ...job, targets: [device.target], warnings: [...job.warnings, ...device.warnings] })),
    );
  } finally {
    await device.remove();
  }
}

/** Sets each drive's own interrupt coalescing for the length of `use`. Without a `setting` it changes nothing. */
export async function withCoalescing<T>(
  setting: string | undefined,
  [target, ...others]: readonly string[],
  use: () => Promise<T>,
): Promise<T> {
  if (setting === undefined || target === undefined) return use();
  const { parseDriveCoalescing, setDriveCoalescing } = await import('../../admin/coalescing.js');
  const change = await setDriveCoalescing(target, parseDriveCoalescing(setting));
  try {
    return await withCoalescing(setting, others, use);
  } finally {
    await change.restore();
  }
}

/**
 * Keeps the controllers that qpair drives itself running while `use` runs. A run opens each target several times, and
 * a drive may take seconds to start and to shut down. How each shutdown went is added to the results.
 */
export async function withControllersHeld<T extends { readonly clones: JobResult[] }>(
  jobs: readonly Job[],
  use: () => Promise<T>,
): Promise<T> {
  const held: [string, AdminHandle][] = [];
  // The last handle on a controller shuts it down, and a failure concerns the jobs that wrote most of all.
  const written = allTargets(jobs.filter(modifies));
  for (const target of [...allTargets(jobs).filter((each) => !written.includes(each)), ...written]) {
    // The run itself reports a target that does not open.
    const handle = await holdController(target).catch(() => undefined);
    if (handle !== undefined) held.push([target, handle]);
  }
  const closings: TargetClosing[] = [];
  const outcome = await use().finally(async () => {
    for (const [target, handle] of held) {
      closings.push({ target, failure: await failureToClose(handle), warnings: handle.warnings ?? [] });
    }
  });
  return { ...outcome, clones: outcome.clones.map((clone) => afterClosing(clone, closings)) };
}
