// Which block devices reach the same bytes. Each is followed down, through partitions and loop devices, to a range of a
// file, an NVMe namespace or some other disk. Two are aliases if their ranges overlap.
import { basename } from 'node:path';
import { inodeIdentity } from '../../base/os/file-identity.js';
import { attribute, BLOCK, blockFolder, deviceNumber, entries, wholeDisk } from '../../base/os/sysfs.js';
import { backingOf, type FileId, isSameFile, listLoops } from './loops.js';

const SECTOR_BYTES = 512;

/** The bytes from `start` up to `end` of the storage that `medium` identifies. */
interface Extent {
  readonly medium: string;
  readonly start: number;
  readonly end: number;
  /** Set if the medium is a file. */
  readonly image?: FileId;
  /** The devices that were passed on the way down, by their kernel names. */
  readonly path: readonly string[];
}

/** A block device that shares bytes with a target, or is the target. */
export interface Alias {
  readonly name: string;
  /** The whole disk that it is a partition of, or its own name. */
  readonly disk: string;
  /** Whether it is a loop device that is stacked on the target's disk. */
  readonly isAbove: boolean;
}

function diskOf(name: string): string {
  const folder = attribute(BLOCK, name, 'partition') && blockFolder(attribute(BLOCK, name, 'dev'));
  return folder ? basename(wholeDisk(folder)) : name;
}

export function partitionsOf(disk: string): string[] {
  return entries(BLOCK, disk).filter((name) => name.startsWith(disk) && attribute(BLOCK, disk, name, 'partition'));
}

function fileExtent(image: FileId): Extent {
  return { medium: inodeIdentity(image), start: 0, end: Infinity, image, path: [] };
}

/** Without native multipath, each port of a dual-ported drive shows a shared namespace as a disk of its own. */
function mediumOf(disk: string): string {
  const subsystem = disk.startsWith('nvme') ? attribute(BLOCK, disk, 'device/subsysnqn') : undefined;
  if (subsystem === undefined) return disk;
  return `nvme ${subsystem} ${attribute(BLOCK, disk, 'nsid')} ${attribute(BLOCK, disk, 'wwid')}`;
}

async function extentOf(name: string, findBacking: (name: string) => Promise<FileId | undefined>): Promise<Extent> {
  const number = (file: string) => Number(attribute(BLOCK, name, file) ?? 0);
  const sizeBytes = number('size') * SECTOR_BYTES;
  const within = (lower: Extent, offset: number): Extent => {
    const start = lower.start + offset;
    return { ...lower, start, end: start + sizeBytes, path: [name, ...lower.path] };
  };
  const disk = diskOf(name);
  if (disk !== name) return within(await extentOf(disk, findBacking), number('start') * SECTOR_BYTES);
  const backing = await findBacking(name);
  if (backing?.rdev === 0n) return within(fileExtent(backing), number('loop/offset'));
  const lower = backing && blockFolder(deviceNumber(backing.rdev));
  if (lower !== undefined) return within(await extentOf(basename(lower), findBacking), number('loop/offset'));
  return { medium: mediumOf(name), start: 0, end: sizeBytes, path: [name] };
}

/**
 * A device's extent, and those of the members of any device-mapper or MD device that it ends on. sysfs does not say
 * which part of a member is used, so all of it counts.
 */
async function extentsUnder(name: string): Promise<Extent[]> {
  const extent = await extentOf(name, backingOf);
  const members = await Promise.all(entries(BLOCK, extent.path.at(-1) ?? name, 'slaves').map(extentsUnder));
  return [extent, ...members.flat()];
}

function overlap(a: Extent, b: Extent): boolean {
  const isSameMedium = a.image && b.image ? isSameFile(a.image, b.image) : a.medium === b.medium;
  return isSameMedium && Math.max(a.start, b.start) < Math.min(a.end, b.end);
}

/** The files that hold a block device's bytes. */
export async function imagesUnder(name: string): Promise<FileId[]> {
  return (await extentsUnder(name)).flatMap(({ image }) => image ?? []);
}

/** The block devices that share bytes with a block device, by its kernel name, or with a file. The target is first. */
export async function aliasesOf(target: string | FileId): Promise<Alias[]> {
  const extents = typeof target === 'string' ? await extentsUnder(target) : [fileExtent(target)];
  const loops = await listLoops(extents.flatMap(({ image }) => image?.dev ?? []));
  const ownDisk = typeof target === 'string' ? diskOf(target) : undefined;
  // The members of a device-mapper or MD target are left out. The kernel has claimed them exclusively for the target,
  // so they would always look busy, and nothing else can claim them.
  const members = extents.slice(1).flatMap(({ path: [member] }) => [member, diskOf(member), ...partitionsOf(member)]);
  const others = entries(BLOCK).filter((name) => name !== target && !members.includes(name));
  const otherExtents = await Promise.all(others.map((name) => extentOf(name, async (loop) => loops.get(loop))));
  const aliases = otherExtents.flatMap((extent) => {
    const [name] = extent.path;
    if (!extents.some((own) => overlap(own, extent)) || attribute(BLOCK, name, 'hidden') === '1') return [];
    const disk = diskOf(name);
    return { name, disk, isAbove: disk !== ownDisk && extent.path.some((each) => each === ownDisk) };
  });
  return typeof target === 'string' ? [{ name: target, disk: diskOf(target), isAbove: false }, ...aliases] : aliases;
}
