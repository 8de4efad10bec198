// Keys that are equal only for the same file or device, whatever paths led to it.
import type { BigIntStats } from 'node:fs';

export function inodeIdentity({ dev, ino }: Pick<BigIntStats, 'dev' | 'ino'>): string {
  return `inode ${dev} ${ino}`;
}

/** A device is known by its number, since it may have many nodes. */
export function fileIdentity(status: BigIntStats): string {
  if (status.isBlockDevice()) return `block ${status.rdev}`;
  if (status.isCharacterDevice()) return `character ${status.rdev}`;
  return inodeIdentity(status);
}
