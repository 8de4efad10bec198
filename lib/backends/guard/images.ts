// Which regular files back a loop device. Every file that is opened to write is asked about, so the answers are kept
// until the kernel next announces a change to any device.
import { existsSync } from 'node:fs';
import { BLOCK } from '../../base/os/sysfs.js';
import { uptimeMs } from '../../base/timers.js';
import { guardCalls } from './calls.js';
import { type FileId, listLoops } from './loops.js';

/** Some kernels send no uevent when a loop device is set up, so what is known of them also expires. */
const MAX_AGE_MS = 1000;

/** It is valid until `expiryMs`, and only while the kernel's count of uevents equals `ueventCount`. */
interface ImageCache {
  readonly ueventCount: number | undefined;
  readonly expiryMs: number;
  readonly hasSysfs: boolean;
  /** For each file system that was asked about, the scan for the inode numbers of images, which may still be running. */
  readonly scans: Map<bigint, Promise<Set<bigint>>>;
  /** The results of the scans that have finished. */
  readonly inodes: Map<bigint, Set<bigint>>;
}

let cache: ImageCache | undefined;

function countUevents(): number | undefined {
  try {
    return guardCalls().ueventCount();
  } catch {
    // A command that only writes a report works without the add-on.
    return undefined;
  }
}

/** The count is read before any scan starts, so a loop device that is set up during a scan outdates its result. */
function currentCache(): ImageCache {
  const ueventCount = countUevents();
  const nowMs = uptimeMs();
  if (ueventCount === undefined || ueventCount !== cache?.ueventCount || nowMs > cache.expiryMs) {
    const hasSysfs = existsSync(BLOCK);
    cache = { ueventCount, expiryMs: nowMs + MAX_AGE_MS, hasSysfs, scans: new Map(), inodes: new Map() };
  }
  return cache;
}

/** Whether sysfs lists the block devices. */
export function hasSysfs(): boolean {
  return currentCache().hasSysfs;
}

/** Whether a regular file is already known to need no claim. If not, `claimFile` finds out. It never waits. */
export function isKnownPlain({ dev, ino }: Pick<FileId, 'dev' | 'ino'>): boolean {
  const known = currentCache();
  return known.hasSysfs && known.inodes.get(dev)?.has(ino) === false;
}

async function scan(known: ImageCache, fileSystem: bigint): Promise<Set<bigint>> {
  const loops = await listLoops([fileSystem]).catch((error: unknown) => {
    known.scans.delete(fileSystem);
    throw error;
  });
  const inodes = new Set([...loops.values()].map(({ ino }) => ino));
  known.inodes.set(fileSystem, inodes);
  return inodes;
}

/** Whether a regular file may back a loop device, by its inode number alone. Concurrent calls share one scan. */
export async function mayBeImage({ dev, ino }: FileId): Promise<boolean> {
  const known = currentCache();
  const scanning = known.scans.get(dev) ?? scan(known, dev);
  known.scans.set(dev, scanning);
  return (await scanning).has(ino);
}
