// Looking at targets, without changing them.
import { closeSync, openSync, type Stats, statfsSync, statSync } from 'node:fs';
import { keepsDataInMemory } from '../../backends/guard/mounts.js';
import { checkScheme, hasScheme } from '../../backends/schemes.js';
import { explain, invalid, show } from '../../base/errors.js';
import { system } from '../../base/system.js';
import { open } from '../../index.js';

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
  await disk.close();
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

export function hasHoles(target: string, start: number, length: number): boolean {
  return kindOf(target) === 'file' && withDescriptor(target, (fd) => system().nextHole(fd, start)) < start + length;
}

export function isInMemory(target: string): boolean {
  return kindOf(target) === 'file' && keepsDataInMemory(statfsSync(target));
}
