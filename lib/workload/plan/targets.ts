// Looking at targets, without changing them.
import { closeSync, openSync, readSync, type Stats, statfsSync, statSync } from 'node:fs';
import { dirname } from 'node:path';
import { keepsDataInMemory } from '../../backends/guard/mounts.js';
import { checkScheme, hasScheme } from '../../backends/schemes.js';
import { explain, invalid, show } from '../../base/errors.js';
import { system } from '../../base/system.js';
import { open } from '../../index.js';
import { failureToClose } from './closing.js';
import type { TargetRegion } from './task.js';

const PRE_READ_BYTES = 2 ** 20;

/**
 * A `missing` target is a file that does not exist yet. An `emulated` one, such as `null:` or `sim:`, holds no real
 * data, so writing to it destroys nothing.
 */
export type TargetKind = 'file' | 'missing' | 'device' | 'emulated';

export function statIfExists(path: string): Stats | undefined {
  try {
    return statSync(path, { throwIfNoEntry: false });
  } catch (error) {
    throw explain(error, `cannot look at ${show(path)}`);
  }
}

/** The nearest directory above a path that exists. */
export function nearestDirectory(path: string): string {
  const folder = dirname(path);
  return folder === path || statIfExists(folder) !== undefined ? folder : nearestDirectory(folder);
}

export function kindOf(target: string): TargetKind {
  const scheme = checkScheme(target);
  if (scheme !== undefined) return scheme.isEmulated ? 'emulated' : 'device';
  const stats = statIfExists(target);
  if (stats === undefined) return 'missing';
  if (stats.isBlockDevice() || stats.isCharacterDevice()) return 'device';
  if (!stats.isFile()) throw invalid(`the target ${show(target)} is not a file or a drive`, 'name one that is');
  return 'file';
}

export async function sizeOf(target: string, kind: TargetKind): Promise<number> {
  if (kind === 'missing' || kind === 'file') return statIfExists(target)?.size ?? 0;
  const disk = await open(target, { depth: 1 });
  // A failure is reported when a job closes the target.
  await failureToClose(disk);
  return disk.info.size;
}

/** Opens a path to read, for the length of `use`. */
export function withDescriptor<T>(path: string, use: (fd: number) => T): T {
  const fd = openSync(path, 'r');
  try {
    return use(fd);
  } finally {
    closeSync(fd);
  }
}

/** Whether the page cache can hold a target's data. */
export function isCacheable(target: string): boolean {
  const stats = hasScheme(target) ? undefined : statIfExists(target);
  return stats !== undefined && (stats.isFile() || stats.isBlockDevice());
}

export function dropCache(target: string): void {
  if (isCacheable(target)) withDescriptor(target, (fd) => system().dropCache(fd));
}

/** Drops the caches of the same targets again and again, at the cost of one system call each time. */
export class PageCaches {
  readonly #descriptors = new Map<string, number | undefined>();

  drop(target: string): void {
    if (!this.#descriptors.has(target))
      this.#descriptors.set(target, isCacheable(target) ? openSync(target, 'r') : undefined);
    const fd = this.#descriptors.get(target);
    if (fd !== undefined) system().dropCache(fd);
  }

  close(): void {
    for (const fd of this.#descriptors.values()) if (fd !== undefined) closeSync(fd);
    this.#descriptors.clear();
  }
}

export function readIntoCache({ target, start, length }: TargetRegion): void {
  if (!isCacheable(target)) return;
  const chunk = Buffer.allocUnsafe(PRE_READ_BYTES);
  withDescriptor(target, (fd) => {
    for (let done = 0, bytes = 1; done < length && bytes > 0; done += bytes) {
      bytes = readSync(fd, chunk, 0, Math.min(chunk.length, length - done), start + done);
    }
  });
}

export function hasHoles(target: string, start: number, length: number): boolean {
  return kindOf(target) === 'file' && withDescriptor(target, (fd) => system().nextHole(fd, start)) < start + length;
}

export function isInMemory(target: string): boolean {
  return kindOf(target) === 'file' && keepsDataInMemory(statfsSync(target));
}
