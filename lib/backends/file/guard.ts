// The write guard: storage that is in use is not opened to write, under any of its names.
import { existsSync, statSync } from 'node:fs';
import { basename } from 'node:path';
import { codeOf, explain, QpairError } from '../../base/errors.js';
import { attribute, BLOCK, blockNode, deviceFolder, entries } from '../../base/os/sysfs.js';
import { type Alias, aliasesOf, partitionsOf } from './aliases.js';
import { fileCalls } from './calls.js';
import { backingsUnder, describeFile, type FileId, isSameFile, mayBeImage } from './loops.js';
import { listMounts, listSwaps } from './mounts.js';

const HELD_ELSEWHERE = 'another program holds it, or it is mounted in another namespace';

/** The kernel's name of the block device at a path. */
function nameAt(path: string): string | undefined {
  // Only device nodes are looked at: any other path might be on a mount that hangs.
  const folder = path.startsWith('/dev/') ? deviceFolder(path) : undefined;
  return folder && basename(folder);
}

function useAmong(aliases: readonly Alias[]): string | undefined {
  // A Btrfs mount reports an anonymous device number, so mounts are also matched by the name of their source device.
  const mounts = listMounts().map((mount) => ({ ...mount, name: nameAt(mount.source) }));
  const swaps = listSwaps().map(nameAt);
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
export function findUse(name: string): string | undefined {
  return useAmong(aliasesOf(name));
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
function claim(target: string, aliases: readonly Alias[], node?: string): Claim {
  const use = useAmong(aliases);
  if (use !== undefined) throw refusal(target, use);
  const held: { release(): void }[] = [];
  const release = () => {
    for (const each of held) each.release();
  };
  const others = node === undefined ? aliases : aliases.filter(({ disk }) => disk !== aliases[0].disk);
  const otherNodes = namesToClaim(others).flatMap((name) => blockNode(name) ?? []);
  for (const path of node === undefined ? otherNodes : [node, ...otherNodes]) {
    try {
      held.push(fileCalls().claimDevice(path));
    } catch (error) {
      const isBusy = codeOf(error) === 'EBUSY';
      if (!isBusy && path !== node) continue;
      release();
      if (isBusy)
        throw refusal(target, path === node ? HELD_ELSEWHERE : `${path} shares its bytes, and ${HELD_ELSEWHERE}`);
      throw explain(error, `cannot open ${target} for writing`, {
        EACCES: 'run as root, or join the group that owns it',
      });
    }
  }
  return { close: async () => release() };
}

/** Without sysfs nothing lists the aliases, but a loop device that the mount table names can say what it lies on. */
function checkUnderMounts(path: string, isTarget: (backing: FileId) => boolean): void {
  const mount = listMounts().find(({ source }) => backingsUnder(source).some(isTarget));
  if (mount !== undefined) throw refusal(path, `${basename(mount.source)} is mounted at ${mount.point}`);
}

/** Refuses the block device at a path if it or an alias is in use, and otherwise claims them. */
export function claimDevice(path: string): Claim {
  const folder = deviceFolder(path);
  if (folder === undefined) {
    const number = statSync(path, { bigint: true, throwIfNoEntry: false })?.rdev;
    checkUnderMounts(path, ({ rdev }) => rdev === number);
  }
  return claim(path, folder === undefined ? [] : aliasesOf(basename(folder)), path);
}

/**
 * Refuses a regular file if a loop device that it backs is in use, and otherwise claims those loop devices. Returns
 * undefined if the file backs none.
 */
export function claimFile(path: string, file: FileId): Claim | undefined {
  if (!existsSync(BLOCK)) checkUnderMounts(path, (backing) => isSameFile(backing, file));
  return mayBeImage(file) ? claim(path, aliasesOf(describeFile(path, file))) : undefined;
}

/**
 * Refuses or claims the kernel's block device `name`, as `claimDevice` does, for a target that reaches the same storage
 * without the kernel, such as the other port of a dual-ported drive under VFIO.
 */
export function claimBypassed(target: string, name: string): Claim {
  return claim(target, aliasesOf(name));
}
