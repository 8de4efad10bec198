// The write guard: storage that is in use is not opened to write, under any of its names.
// Only sysfs, procfs and the kernel's own nodes in /dev are read on the event loop, since they are in memory.
import { basename } from 'node:path';
import { codeOf, explain, QpairError } from '../../base/errors.js';
import {
  attribute,
  BLOCK,
  blockFolder,
  blockNode,
  deviceNumber,
  entries,
  findDeviceFolder,
} from '../../base/os/sysfs.js';
import { type Alias, aliasesOf, partitionsOf } from './aliases.js';
import { type ClaimShare, guardCalls } from './calls.js';
import { hasSysfs, isKnownPlain, mayBeImage } from './images.js';
import { backingsUnder, describeFile, type FileId, isSameFile, numberAt } from './loops.js';
import { listMounts, listSwaps } from './mounts.js';

export { isKnownPlain };

const HELD_ELSEWHERE = 'another program holds it, or it is mounted in another namespace';

/** The kernel's name of the block device at a path. */
async function nameAt(path: string): Promise<string | undefined> {
  // Only device nodes are looked at: any other path might be on a mount that hangs.
  const folder = path.startsWith('/dev/') ? await findDeviceFolder(path) : undefined;
  return folder && basename(folder);
}

async function useAmong(aliases: readonly Alias[]): Promise<string | undefined> {
  // A Btrfs mount reports an anonymous device number, so mounts are also matched by the name of their source device.
  const mounts = await Promise.all(listMounts().map(async (mount) => ({ ...mount, name: await nameAt(mount.source) })));
  const swaps = await Promise.all(listSwaps().map(nameAt));
  for (const { name } of aliases) {
    const number = attribute(BLOCK, name, 'dev');
    const mount = mounts.find((each) => each.number === number || each.name === name);
    if (mount !== undefined) return `${name} is mounted at ${mount.point}`;
    if (swaps.includes(name)) return `${name} is in use as swap`;
    const [holder] = entries(BLOCK, name, 'holders');
    if (holder !== undefined) return `${name} is held by ${holder}`;
  }
  // A loop device takes no claim on what backs it.
  const loop = aliases.find(({ isAbove }) => isAbove);
  return loop && `${aliases[0].name} is held by ${loop.name}`;
}

/** Why a block device (by its kernel name), or one that shares bytes with it, is in use; undefined if none is. */
export async function findUse(name: string): Promise<string | undefined> {
  return useAmong(await aliasesOf(name));
}

/** Keeps storage from being mounted until it is closed. */
export interface Claim {
  close(): Promise<void>;
}

function refusal(path: string, use: string): QpairError {
  const cure = 'unmount or release it first, open it read-only, or write to a file on it';
  return new QpairError('EBUSY', `will not open ${path} for writing: ${use}`, { cure });
}

/**
 * Returns the devices to open with O_EXCL so that no alias can be mounted. An exclusive open of a whole disk blocks all
 * of its partitions, and one of a partition blocks the whole disk. So a whole disk is claimed only if every one of its
 * partitions is an alias, and otherwise only the partitions that are.
 */
function namesToClaim(aliases: readonly Alias[]): string[] {
  const names = aliases.map(({ name }) => name);
  return [...new Set(aliases.map(({ disk }) => disk))].flatMap((disk) => {
    const partitions = partitionsOf(disk);
    const shared = partitions.filter((name) => names.includes(name));
    return shared.length === partitions.length ? [disk] : shared;
  });
}

/**
 * Throws if any alias is in use, and otherwise opens the aliases with O_EXCL. That open is the decisive check, because
 * the kernel also sees the mounts of other mount namespaces. `node` is the target's own device node, which must open.
 * An alias that this user may not open is checked only against the mount table, the swap list and sysfs.
 */
async function take(target: string, aliases: readonly Alias[], node?: string): Promise<Claim> {
  const use = await useAmong(aliases);
  if (use !== undefined) throw refusal(target, use);
  const held: ClaimShare[] = [];
  const close = async () => {
    for (const share of held) await share.release();
  };
  const others = node === undefined ? aliases : aliases.filter(({ disk }) => disk !== aliases[0].disk);
  const otherNodes = namesToClaim(others).flatMap((name) => blockNode(name) ?? []);
  for (const path of node === undefined ? otherNodes : [node, ...otherNodes]) {
    try {
      const share = guardCalls().claimDevice(path);
      await share.taken;
      held.push(share);
    } catch (error) {
      const isBusy = codeOf(error) === 'EBUSY';
      if (!isBusy && path !== node) continue;
      await close();
      if (isBusy)
        throw refusal(target, path === node ? HELD_ELSEWHERE : `${path} shares its bytes, and ${HELD_ELSEWHERE}`);
      throw explain(error, `cannot open ${target} for writing`, {
        EACCES: 'run as root, or join the group that owns it',
      });
    }
  }
  return { close };
}

/** For each disk, the latest of this thread's claims on it that is still being taken. */
const taking = new Map<string, Promise<unknown>>();

/**
 * Takes a claim after the earlier ones that share a disk with it. Otherwise two claims that exclude each other could
 * each get a part, and both be refused. It also keeps a disk that hangs from occupying the whole thread pool.
 */
async function claim(target: string, aliases: readonly Alias[], node?: string): Promise<Claim> {
  const disks = aliases.map(({ disk }) => disk);
  const taken = Promise.allSettled(disks.map((disk) => taking.get(disk))).then(() => take(target, aliases, node));
  for (const disk of disks) taking.set(disk, taken);
  try {
    return await taken;
  } finally {
    for (const disk of disks) if (taking.get(disk) === taken) taking.delete(disk);
  }
}

/** Without sysfs nothing lists the aliases, but a loop device that the mount table names can say what it lies on. */
async function checkUnderMounts(path: string, isTarget: (backing: FileId) => boolean): Promise<void> {
  for (const { source, point } of listMounts()) {
    if ((await backingsUnder(source)).some(isTarget)) throw refusal(path, `${basename(source)} is mounted at ${point}`);
  }
}

/**
 * Refuses the block device at a path if it or an alias is in use, and otherwise claims them. A caller that knows the
 * node's `rdev` saves a stat by passing it.
 */
export async function claimDevice(path: string, rdev?: bigint): Promise<Claim> {
  const number = rdev ?? (await numberAt(path));
  const folder = number === undefined ? undefined : blockFolder(deviceNumber(number));
  if (folder === undefined) await checkUnderMounts(path, (backing) => backing.rdev === number);
  return claim(path, folder === undefined ? [] : await aliasesOf(basename(folder)), path);
}

/**
 * Refuses a regular file if a loop device that it backs is in use, and otherwise claims those loop devices. Resolves to
 * undefined if the file backs none.
 */
export async function claimFile(path: string, file: FileId): Promise<Claim | undefined> {
  if (isKnownPlain(file)) return undefined;
  if (!hasSysfs()) await checkUnderMounts(path, (backing) => isSameFile(backing, file));
  if (!(await mayBeImage(file))) return undefined;
  return claim(path, await aliasesOf(await describeFile(path, file)));
}

/**
 * Refuses or claims the kernel's block device `name`, as `claimDevice` does, for a target that reaches the same storage
 * without the kernel, such as the other port of a dual-ported drive under VFIO.
 */
export async function claimBypassed(target: string, name: string): Promise<Claim> {
  return claim(target, await aliasesOf(name));
}
