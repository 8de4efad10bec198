// Brings files to the size that the jobs need. What a file already holds is never changed.
import { statSync, truncateSync } from 'node:fs';
import { open } from 'node:fs/promises';
import { preallocate } from '../../backends/file/preallocate.js';
import { claimFile } from '../../backends/guard/index.js';
import { codeOf, explain, show } from '../../base/errors.js';
import { system } from '../../base/system.js';
import { formatSize } from '../../base/units.js';
import type { FileLayout } from '../jobs/fields/files.js';
import { type FillOptions, fillFile } from './fill.js';
import type { TargetPlan } from './regions.js';

async function allocate(path: string, endBytes: number, keepsSize: boolean): Promise<void> {
  const file = await open(path, 'r+');
  try {
    const { size } = await file.stat();
    if (keepsSize) system().reserve(file.fd, size, endBytes - size);
    else await preallocate(path, file.fd, size, endBytes - size);
  } catch (error) {
    // As in fio, the job's own writes extend the file on a file system that cannot allocate.
    if (codeOf(error) !== 'EOPNOTSUPP' && codeOf(error) !== 'ENOTSUP') throw error;
  } finally {
    await file.close();
  }
}

async function extend(path: string, layout: FileLayout, endBytes: number, options: FillOptions): Promise<void> {
  try {
    if (layout === 'fill') await fillFile(path, endBytes, options);
    else if (layout === 'truncate') truncateSync(path, endBytes);
    else if (layout !== 'none') await allocate(path, endBytes, layout === 'keep');
  } catch (error) {
    throw explain(error, `cannot extend ${show(path)} to ${formatSize(endBytes)}`, {
      ENOSPC: 'lower size',
      EFBIG: 'lower size',
    });
  }
}

/** Even a job that only reads changes a file if that has to be extended, so the guard on storage in use applies. */
export async function checkNotInUse({ target, kind, steps }: TargetPlan): Promise<void> {
  if (kind !== 'file' || steps.length === 0) return;
  const claim = await claimFile(target, statSync(target, { bigint: true }));
  await claim?.close();
}

/** How many bytes `layOut` will write. */
export function bytesToFill({ sizeBytes, steps }: TargetPlan): number {
  let [reached, filled] = [sizeBytes, 0];
  for (const { layout, endBytes } of steps) {
    if (layout === 'fill') filled += endBytes - reached;
    if (layout !== 'none' && layout !== 'keep') reached = endBytes;
  }
  return filled;
}

export async function layOut({ target, steps }: TargetPlan, options: FillOptions): Promise<void> {
  // Clones that follow each other through one file each add a step, which can be taken together.
  for (const { layout, endBytes } of steps.filter((step, at) => step.layout !== steps[at + 1]?.layout)) {
    if (!options.signal?.aborted) await extend(target, layout, endBytes, options);
  }
}
