// What backs each loop device.
import { type BigIntStats, statfsSync, statSync } from 'node:fs';
import { addon } from '../../base/addon.js';
import { attribute, BLOCK, blockNode, deviceNumber, entries } from '../../base/os/sysfs.js';
import { isWithin, listMounts } from './mounts.js';

/** `rdev` is 0 unless it is a device's node. */
export interface FileId extends Pick<BigIntStats, 'dev' | 'ino' | 'rdev'> {
  /** Undefined or 0 if it is not known. */
  readonly birthtimeNs?: bigint;
  /** Whether it was reached through overlayfs. */
  readonly isOverlaid?: boolean;
}

interface LoopCalls {
  /** Asks the loop device at a path, which it opens to read. */
  loopBacking(path: string): FileId;
}

/** File systems on which even a stat waits for a server, which may be gone. */
const REMOTE = /^(fuse|nfs|cifs|smb|9p|ceph|afs|lustre|virtiofs)/;

const OVERLAYFS_MAGIC = 0x794c7630;
const LOOP_NODE = /^\/dev\/loop\d+(p\d+)?$/;

/** Adds what `isSameFile` needs to know of a file, if the path still leads to it. */
export function describeFile(path: string, file: FileId): FileId {
  try {
    const { dev, ino, rdev, birthtimeNs } = statSync(path, { bigint: true });
    if (dev !== file.dev || ino !== file.ino) return file;
    return { dev, ino, rdev, birthtimeNs, isOverlaid: statfsSync(path).type === OVERLAYFS_MAGIC };
  } catch {
    return file;
  }
}

/** overlayfs shows a layer's file under a device number of its own, but keeps its inode number and time of birth. */
export function isSameFile(a: FileId, b: FileId): boolean {
  if (a.ino !== b.ino) return false;
  return a.dev === b.dev || Boolean((a.isOverlaid || b.isOverlaid) && a.birthtimeNs && a.birthtimeNs === b.birthtimeNs);
}

/** Undefined if the node is not that of a loop device, or this user may not open it. */
function askLoop(node: string): FileId | undefined {
  try {
    return addon<LoopCalls>().loopBacking(node);
  } catch {
    return undefined;
  }
}

/** What lies under the source of a mount, from the top down, found without sysfs. Empty unless it is a loop device. */
export function backingsUnder(source: string): FileId[] {
  const backing = LOOP_NODE.test(source) ? askLoop(source) : undefined;
  if (backing === undefined) return [];
  if (backing.rdev === 0n) return [backing];
  const nodes = entries('/dev')
    .map((name) => `/dev/${name}`)
    .filter((path) => LOOP_NODE.test(path));
  const lower = nodes.find((path) => statSync(path, { bigint: true, throwIfNoEntry: false })?.rdev === backing.rdev);
  return [backing, ...(lower === undefined ? [] : backingsUnder(lower))];
}

/** The file or node behind a loop device. Undefined for any other device, and if it cannot be found out. */
export function backingOf(name: string): FileId | undefined {
  const path = attribute(BLOCK, name, 'loop/backing_file');
  if (path === undefined) return undefined;
  // The device knows the inode even if it was deleted or is in another mount namespace, but few users may ask it.
  const node = blockNode(name);
  try {
    const backing = (node === undefined ? undefined : askLoop(node)) ?? statSync(path, { bigint: true });
    return describeFile(path, backing);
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

/**
 * The cache behind `mayBeImage`. `images` holds, for each file system that was asked about, the inode numbers that
 * `listLoops` found. It is valid until `expiryMs`, and only while the kernel's uevent_seqnum equals `eventCount`.
 */
let known = { eventCount: '', expiryMs: 0, images: new Map<bigint, Set<bigint>>() };

/**
 * Whether a regular file may back a loop device, by its inode number alone. Every file that is opened to write is asked
 * about, so the answer is kept until the kernel next announces a change to any device.
 */
export function mayBeImage({ dev, ino }: FileId): boolean {
  const eventCount = attribute('/sys/kernel/uevent_seqnum');
  const nowMs = performance.now();
  if (eventCount !== known.eventCount || nowMs > known.expiryMs) {
    known = { eventCount: eventCount ?? '', expiryMs: nowMs + MAX_AGE_MS, images: new Map() };
  }
  let inodes = known.images.get(dev);
  if (inodes === undefined) {
    inodes = new Set([...listLoops([dev]).values()].map((each) => each.ino));
    known.images.set(dev, inodes);
  }
  return inodes.has(ino);
}
