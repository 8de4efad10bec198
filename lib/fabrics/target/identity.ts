// What tells the served drive or file from every other, whatever it is called today.
import { type BigIntStats, fstatSync, realpathSync, statSync } from 'node:fs';
import { explain } from '../../base/errors.js';
import { origins } from '../../base/os/origin.js';
import { attribute, deviceFolder, wholeDisk } from '../../base/os/sysfs.js';
import { identityOfWwid } from '../../nvme/namespace-identity.js';

/** The namespace's UUID is a hash of `text`, so any change to its form makes connected hosts refuse the namespace. */
export interface Identity {
  readonly text: string;
  /** Why the same data may have another identity later, if it may. */
  readonly weakness?: string | undefined;
}

/**
 * Where sysfs has the lasting identifier of a SCSI disk, a mapped device, a RAID array, an SD card and a virtio disk.
 */
const IDENTIFIERS = ['device/wwid', 'dm/uuid', 'md/uuid', 'device/cid', 'serial'];
const BOOT_ID = '/proc/sys/kernel/random/boot_id';

/** The same however a path is spelt, and whatever settings a remote drive is opened with. */
export function canonicalName(target: string): string {
  try {
    return realpathSync(target);
  } catch {
    return target.split('?')[0];
  }
}

/**
 * Whether `stats` has a real birth time. Where statx is blocked, Node reports the change time in its place. That is
 * detected by looking at procfs, which has no birth times of its own.
 */
function hasBirthTime(stats: BigIntStats): boolean {
  return stats.birthtimeNs !== 0n && !statSync('/proc/self', { bigint: true, throwIfNoEntry: false })?.birthtimeNs;
}

/** The number of the file system's device is left out, since it can change at each boot. */
function identifyFile(stats: BigIntStats, path: string): Identity {
  if (hasBirthTime(stats)) return { text: `file ${stats.ino} ${stats.birthtimeNs}` };
  const weakness = `${path} has no time of birth, so its UUID depends on its path and its inode number`;
  return { text: `inode ${stats.ino} ${canonicalName(path)}`, weakness };
}

function identifyPart(whole: Identity, offsetBytes: number): Identity {
  return offsetBytes === 0 ? whole : { ...whole, text: `${whole.text} from ${offsetBytes}` };
}

/** Undefined for any other device, or if the file has been deleted or lies outside this process's view. */
function identifyLoop(folder: string): Identity | undefined {
  const path = attribute(folder, 'loop/backing_file');
  if (path === undefined) return undefined;
  try {
    const whole = identifyNode(statSync(path, { bigint: true }), path, path);
    return identifyPart(whole, Number(attribute(folder, 'loop/offset')));
  } catch {
    return undefined;
  }
}

/** The kernel numbers its disks in the order in which they come, and gives no number twice in one boot. */
function identifyForThisBoot(number: string, name: string): Identity {
  const weakness = `${name} has no serial number or other identifier, so its UUID lasts only until a reboot`;
  return { text: `boot ${attribute(BOOT_ID)} ${number}`, weakness };
}

function identifyDrive(folder: string, name: string): Identity {
  const disk = wholeDisk(folder);
  if (disk !== folder) return identifyPart(identifyDrive(disk, name), Number(attribute(folder, 'start')) * 512);
  const wwid = attribute(disk, 'wwid');
  if (wwid) return { text: identityOfWwid(wwid, attribute(disk, 'device/serial') ?? '') };
  for (const file of IDENTIFIERS) {
    const value = attribute(disk, file) ?? '';
    // An array without a superblock has a UUID of zeros.
    if (/[^0-]/.test(value)) return { text: `${file} ${value}` };
  }
  return identifyLoop(disk) ?? identifyForThisBoot(attribute(disk, 'diskseq') ?? disk, name);
}

/** `path` leads to the node that `stats` describes, and `name` is what the user calls it. */
function identifyNode(stats: BigIntStats, path: string, name: string): Identity {
  if (!stats.isBlockDevice()) return identifyFile(stats, name);
  const folder = deviceFolder(path);
  return folder === undefined ? identifyForThisBoot(`device ${stats.rdev}`, name) : identifyDrive(folder, name);
}

/** Identifies what an open disk has open. An emulated disk has only its name. */
export function identify(info: { readonly target: string }): Identity {
  const origin = origins.get(info);
  switch (origin?.kind) {
    case undefined:
      return { text: canonicalName(info.target) };
    case 'namespace':
      return { text: origin.identity };
    case 'sysfs':
      return identifyDrive(origin.folder, info.target);
    case 'descriptor':
      try {
        return identifyNode(fstatSync(origin.fd, { bigint: true }), `/proc/self/fd/${origin.fd}`, info.target);
      } catch (error) {
        throw explain(error, `cannot identify ${info.target}`);
      }
  }
}
