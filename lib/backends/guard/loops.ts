// What backs each loop device.
import { type BigIntStats, readdirSync, readFileSync } from 'node:fs';
import { stat, statfs } from 'node:fs/promises';
import { codeOf } from '../../base/errors.js';
import { FileSystem } from '../../base/os/file-systems.js';
import { BLOCK, blockNode, deviceNumber, entries } from '../../base/os/sysfs.js';
import { guardCalls } from './calls.js';
import { isWithin, listMounts } from './mounts.js';

/** `rdev` is 0 unless it is a device's node. */
export interface FileId extends Pick<BigIntStats, 'dev' | 'ino' | 'rdev'> {
  /** Undefined or 0 if it is not known. */
  readonly birthtimeNs?: bigint;
  /** Whether it was reached through overlayfs. */
  readonly isOverlaid?: boolean;
}

/** File systems on which even a stat waits for a server, which may be gone. */
const REMOTE = /^(fuse|nfs|cifs|smb|9p|ceph|afs|lustre|virtiofs)/;

const LOOP_NODE = /^\/dev\/loop\d+(p\d+)?$/;

/** Adds what `isSameFile` needs to know of a file, if the path still leads to it. */
export async function describeFile(path: string, file: FileId): Promise<FileId> {
  try {
    const { dev, ino, rdev, birthtimeNs } = await stat(path, { bigint: true });
    if (dev !== file.dev || ino !== file.ino) return file;
    return { dev, ino, rdev, birthtimeNs, isOverlaid: (await statfs(path)).type === FileSystem.overlayfs };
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
async function askLoop(node: string): Promise<FileId | undefined> {
  try {
    const { numbers, answered } = guardCalls().loopBacking(node);
    await answered;
    const [dev, ino, rdev] = new BigUint64Array(numbers);
    return { dev, ino, rdev };
  } catch {
    return undefined;
  }
}

/** The `rdev` of the node at a path. Undefined if it cannot be reached. */
export async function numberAt(path: string): Promise<bigint | undefined> {
  return (await stat(path, { bigint: true }).catch(() => undefined))?.rdev;
}

/** What lies under the source of a mount, from the top down, found without sysfs. Empty unless it is a loop device. */
export async function backingsUnder(source: string): Promise<FileId[]> {
  const backing = LOOP_NODE.test(source) ? await askLoop(source) : undefined;
  if (backing === undefined) return [];
  if (backing.rdev === 0n) return [backing];
  const nodes = entries('/dev')
    .map((name) => `/dev/${name}`)
    .filter((path) => LOOP_NODE.test(path));
  const lower = (await Promise.all(nodes.map(numberAt))).indexOf(backing.rdev);
  return [backing, ...(lower === -1 ? [] : await backingsUnder(nodes[lower]))];
}

/** Undefined if sysfs lacks the entry. A lack of descriptors throws, or it would be cached as a lack of loop devices. */
function fromSysfs<Value>(read: () => Value): Value | undefined {
  try {
    return read();
  } catch (error) {
    if (codeOf(error) === 'EMFILE' || codeOf(error) === 'ENFILE') throw error;
    return undefined;
  }
}

function backingPath(name: string): string | undefined {
  return fromSysfs(() => readFileSync(`${BLOCK}/${name}/loop/backing_file`, 'utf8').trim());
}

async function identifyBacking(name: string, path: string): Promise<FileId | undefined> {
  // The device knows the inode even if it was deleted or is in another mount namespace, but few users may ask it.
  const node = blockNode(name);
  const told = node === undefined ? undefined : await askLoop(node);
  const backing = told ?? (await stat(path, { bigint: true }).catch(() => undefined));
  return backing && describeFile(path, backing);
}

/** The file or node behind a loop device. Undefined for any other device, and if it cannot be found out. */
export async function backingOf(name: string): Promise<FileId | undefined> {
  const path = backingPath(name);
  return path === undefined ? undefined : identifyBacking(name, path);
}

/**
 * The loop devices, each with what backs it. Those over a remote file system are left out unless it is one of
 * `fileSystems`, so that a server that hangs does not hold up the writers of other storage.
 */
export async function listLoops(fileSystems: readonly bigint[]): Promise<Map<string, FileId>> {
  const wanted = fileSystems.map(deviceNumber);
  const mounts = listMounts();
  const disks = fromSysfs(() => readdirSync('/sys/block')) ?? [];
  const loops = new Map<string, FileId>();
  const add = async (name: string) => {
    const path = backingPath(name);
    if (path === undefined) return;
    const mount = mounts.findLast(({ point }) => isWithin(path, point));
    if (mount !== undefined && REMOTE.test(mount.type) && !wanted.includes(mount.number)) return;
    const backing = await identifyBacking(name, path);
    if (backing !== undefined) loops.set(name, backing);
  };
  await Promise.all(disks.filter((name) => name.startsWith('loop')).map(add));
  return loops;
}
