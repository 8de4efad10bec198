// What is learnt once about the drive under a file: how much an event loop may send it without sleeping.
import { basename } from 'node:path';
import { attribute, blockFolder, deviceNumber, entries, requestLimit, wholeDisk } from '../../base/os/sysfs.js';
import { uptimeMs } from '../../base/timers.js';

/** See `Drive` in native/file/drive.h. */
export interface DriveLimits {
  /** The same for all the partitions and file systems of a disk. */
  readonly number: number;
  /** How many blk-mq tags a thread may take. */
  readonly tags: number;
  /** A power of two that one tag surely covers. */
  readonly requestBytes: number;
  /** The sysfs folder of the whole disk. Undefined where the file system names no device, as Btrfs and overlayfs do. */
  readonly folder: string | undefined;
}

/** Where sysfs does not say, these are the limits of a common virtual disk. */
const ASSUMED = { tags: 256, requestBytes: 512 << 10 };
/** The rest is left for the file system's own requests, and for transfers that it splits. */
const SHARE_OF_TAGS = 3 / 4;
const MAX_LAYERS = 8;
/** A device's number passes to another device, and its limits can be changed. */
const MAX_AGE_MS = 10_000;
const MAX_KNOWN = 256;

const known = new Map<bigint, { readonly mount: bigint; readonly expiryMs: number; readonly limits: DriveLimits }>();

/** The disks whose tags a disk's requests take: itself, or what lies under it. */
function tagOwners(disk: string, layers = MAX_LAYERS): string[] {
  if (entries(disk, 'mq').length > 0) return [disk];
  if (layers === 0) return [];
  // Under native multipath, nvme0n1 has the paths nvme0c0n1, nvme0c1n1 and so on.
  const isPath = (name: string) => name !== basename(disk) && name.replace(/^(nvme\d+)c\d+/, '$1') === basename(disk);
  const paths = entries('/sys/block').filter(isPath);
  const slaves = entries(disk, 'slaves').flatMap((name) => blockFolder(attribute(disk, 'slaves', name, 'dev')) ?? []);
  const lower = [...paths.map((name) => `/sys/block/${name}`), ...slaves.map(wholeDisk)];
  return lower.flatMap((each) => tagOwners(each, layers - 1));
}

function least(limits: readonly number[], assumed: number): number {
  const limit = Math.min(...limits);
  return Number.isFinite(limit) ? limit : assumed;
}

function learn(device: bigint): DriveLimits {
  const found = blockFolder(deviceNumber(device));
  const folder = found && wholeDisk(found);
  const owners = folder === undefined ? [] : tagOwners(folder);
  const tags = least(
    owners.map((disk) => Number(attribute(disk, 'queue/nr_requests'))),
    ASSUMED.tags,
  );
  const requestBytes = least(
    owners.map((disk) => requestLimit(disk, 1)),
    ASSUMED.requestBytes,
  );
  // The kernel's own packing of the two numbers, which fits in a double.
  const [major, minor] = ((folder && attribute(folder, 'dev')) ?? deviceNumber(device)).split(':').map(Number);
  return {
    number: major * 2 ** 20 + minor,
    tags: Math.max(1, Math.floor(tags * SHARE_OF_TAGS)),
    requestBytes: 2 ** Math.min(30, Math.floor(Math.log2(requestBytes))),
    folder,
  };
}

/** The limits for a file on a mounted file system, or with no `mount` for a block device, which are read afresh. */
export function driveLimits(device: bigint, mount?: bigint): DriveLimits {
  if (mount === undefined) return learn(device);
  const nowMs = uptimeMs();
  const entry = known.get(device);
  if (entry?.mount === mount && nowMs < entry.expiryMs) return entry.limits;
  if (known.size >= MAX_KNOWN) known.clear();
  const limits = learn(device);
  known.set(device, { mount, expiryMs: nowMs + MAX_AGE_MS, limits });
  return limits;
}
