// Keys that are equal only for the same file or device, whatever paths led to it.
import { type BigIntStats, readlinkSync, realpathSync, statSync } from 'node:fs';
import { basename, dirname, isAbsolute, join, resolve } from 'node:path';

export function inodeIdentity({ dev, ino }: Pick<BigIntStats, 'dev' | 'ino'>): string {
  return `inode ${dev} ${ino}`;
}

/** A device is known by its number, since it may have many nodes. */
export function fileIdentity(status: BigIntStats): string {
  if (status.isBlockDevice()) return `block ${status.rdev}`;
  if (status.isCharacterDevice()) return `character ${status.rdev}`;
  return inodeIdentity(status);
}

/** The kernel's limit on the links in one path. */
const MAX_LINKS = 40;

function attempt<T>(call: () => T): T | undefined {
  try {
    return call();
  } catch {
    return undefined;
  }
}

/** Undefined if there is nothing at the path, or it cannot be reached. */
export function statusOf(path: string): BigIntStats | undefined {
  return attempt(() => statSync(path, { bigint: true }));
}

/** Where a file would be made if a missing path were opened to write: a dangling link leads there too. */
export function placeOf(path: string): string {
  let place = path;
  for (let links = 0; links < MAX_LINKS; links++) {
    const link = attempt(() => readlinkSync(place));
    if (link === undefined) break;
    // join() would cancel a `..` against the name before it, which may be a link.
    place = isAbsolute(link) ? link : `${dirname(place)}/${link}`;
  }
  const folder = attempt(() => realpathSync.native(dirname(place)));
  return folder === undefined ? place : join(folder, basename(place));
}

/** A key that two paths share only if they lead to the same file or device, or would once it is made. */
export function identityOf(path: string): string {
  const status = statusOf(path);
  if (status !== undefined) return fileIdentity(status);
  const place = placeOf(path);
  const folder = statusOf(dirname(place));
  return folder === undefined ? resolve(place) : `${inodeIdentity(folder)} ${basename(place)}`;
}
