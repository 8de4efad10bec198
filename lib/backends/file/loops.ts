// What backs each loop device.
import { type BigIntStats, statSync } from 'node:fs';
import { addon } from '../../base/addon.js';
import { attribute, BLOCK, blockNode, deviceNumber, entries } from '../../base/sysfs.js';
import { isWithin, listMounts } from './mounts.js';

/** `rdev` is 0 unless it is a device's node. */
export type FileId = Pick<BigIntStats, 'dev' | 'ino' | 'rdev'>;

interface LoopCalls {
  /** Asks the loop device at a path, which it opens to read. */
  loopBacking(path: string): FileId;
}

/** File systems on which even a stat waits for a server, which may be gone. */
const REMOTE = /^(fuse|nfs|cifs|smb|9p|ceph|afs|lustre|virtiofs)/;

/** The file or node behind a loop device. Undefined for any other device, and if it cannot be found out. */
export function backingOf(name: string): FileId | undefined {
  const path = attribute(BLOCK, name, 'loop/backing_file');
  if (path === undefined) return undefined;
  // The device knows the inode even if it was deleted or is in another mount namespace, but few users may ask it.
  const node = blockNode(name);
  try {
    if (node !== undefined) return addon<LoopCalls>().loopBacking(node);
  } catch {
    // The path is the next best thing.
  }
  try {
    return statSync(path, { bigint: true });
  } catch {
    return undefined;
  }
}

/**
 * The loop devices, each with what backs it. Those over a remote file system are left out unless it is one of
 * `fileSystems`, so that a server that hangs does not hold up the writers of other storage.
 */
export function listLoops(fileSystems: readonly bigint[]): Map<string, FileId> {
  const wanted = fileSystems.map(deviceNumber);
  const mounts = listMounts();
  const loops = new Map<string, FileId>();
  for (const name of entries('/sys/block').filter((each) => each.startsWith('loop'))) {
    const path = attribute(BLOCK, name, 'loop/backing_file');
    if (path === undefined) continue;
    const mount = mounts.findLast(({ point }) => isWithin(path, point));
    if (mount !== undefined && REMOTE.test(mount.type) && !wanted.includes(mount.number)) continue;
    const backing = backingOf(name);
    if (backing !== undefined) loops.set(name, backing);
  }
  return loops;
}

/** Some kernels send no uevent when a loop device is set up, so what is known of them also expires. */
const MAX_AGE_MS = 1000;

/** `images` has, for each file system, the inodes that backed loop devices after that many uevents. */
let known = { eventCount: '', expiryMs: 0, images: new Map<bigint, Set<bigint>>() };

/**
 * Whether a regular file backs a loop device. Every file that is opened to write is asked about, so the answer is kept
 * until the kernel next announces a change to any device.
 */
export function isImage({ dev, ino }: FileId): boolean {
  const eventCount = attribute('/sys/kernel/uevent_seqnum');
  const nowMs = performance.now();
  if (eventCount !== known.eventCount || nowMs > known.expiryMs) {
    known = { eventCount: eventCount ?? '', expiryMs: nowMs + MAX_AGE_MS, images: new Map() };
  }
  let inodes = known.images.get(dev);
  if (inodes === undefined) {
    inodes = new Set([...listLoops([dev]).values()].filter((each) => each.dev === dev).map((each) => each.ino));
    known.images.set(dev, inodes);
  }
  return inodes.has(ino);
}
