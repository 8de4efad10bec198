import { type BigIntStats, readdirSync, readFileSync, realpathSync, statSync } from 'node:fs';
import { stat } from 'node:fs/promises';
import { basename, dirname, join } from 'node:path';

// A container may hide any of sysfs, and a device may go at any time, so nothing here throws.

/** It lists every disk and partition by its kernel name. */
export const BLOCK = '/sys/class/block';

/** A small file of sysfs or procfs, trimmed. */
export function attribute(...path: string[]): string | undefined {
  try {
    return readFileSync(join(...path), 'utf8').trim();
  } catch {
    return undefined;
  }
}

/** A folder's entries, with numbers in their natural order. */
export function entries(...path: string[]): string[] {
  try {
    return readdirSync(join(...path)).sort((a, b) => (pad(a) < pad(b) ? -1 : 1));
  } catch {
    return [];
  }
}

function pad(name: string): string {
  return name.replace(/\d+/g, (digits) => digits.padStart(10, '0'));
}

/** A `dev` or `rdev` from stat as the kernel prints it: `MAJOR:MINOR`. */
export function deviceNumber(number: bigint): string {
  const major = ((number >> 8n) & 0xfffn) | ((number >> 32n) & 0xffff_f000n);
  const minor = (number & 0xffn) | ((number >> 12n) & 0xffff_ff00n);
  return `${major}:${minor}`;
}

/** The sysfs folder of the block device with a `MAJOR:MINOR`. */
export function blockFolder(number: string | undefined): string | undefined {
  try {
    return realpathSync(`/sys/dev/block/${number}`);
  } catch {
    return undefined;
  }
}

/** The sysfs folder of a device node, or of the block device that holds a file. A node's own name may be anything. */
export function folderOf(status: BigIntStats): string | undefined {
  if (!status.isCharacterDevice()) return blockFolder(deviceNumber(status.isBlockDevice() ? status.rdev : status.dev));
  try {
    return realpathSync(`/sys/dev/char/${deviceNumber(status.rdev)}`);
  } catch {
    return undefined;
  }
}

/** As `folderOf`, for a path. It blocks for as long as the path's file system takes to answer. */
export function deviceFolder(path: string): string | undefined {
  try {
    return folderOf(statSync(path, { bigint: true }));
  } catch {
    return undefined;
  }
}

/** As `deviceFolder`, without blocking the event loop. */
export function findDeviceFolder(path: string): Promise<string | undefined> {
  return stat(path, { bigint: true }).then(folderOf, () => undefined);
}

/** The node in /dev of a block device, by its kernel name. A container may lack it, or give its name to another. */
export function blockNode(name: string): string | undefined {
  // sysfs writes a slash in a device's name as "!".
  const path = `/dev/${name.replaceAll('!', '/')}`;
  return basename(deviceFolder(path) ?? '') === name ? path : undefined;
}

/** The folder of the disk that a partition is on. Any other folder comes back as it is. */
export function wholeDisk(folder: string): string {
  return attribute(folder, 'partition') === undefined ? folder : dirname(folder);
}

const PAGE_BYTES = 4096;

/** The most bytes, in whole blocks, that a disk surely takes as one request, wherever they lie in memory. */
export function requestLimit(disk: string, blockSize: number): number {
  const limit = (name: string) => Number(attribute(disk, 'queue', name) ?? Infinity);
  // At worst each page is a segment, and a buffer that starts within a page touches one more.
  const bytes = Math.min(limit('max_sectors_kb') * 1024, (limit('max_segments') - 1) * PAGE_BYTES);
  const unit = Math.max(blockSize, PAGE_BYTES);
  return Math.max(1, Math.floor(bytes / unit)) * unit;
}
