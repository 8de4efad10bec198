import { realpath, stat, statfs } from 'node:fs/promises';
import { dirname } from 'node:path';
import { codeOf } from '../../base/errors.js';
import { deviceNumber } from '../../base/os/sysfs.js';
import { isWithin, keepsDataInMemory, listMounts } from '../guard/mounts.js';

async function holdsDevices(folder: string): Promise<boolean> {
  const [real, fileSystem] = await Promise.all([realpath(folder), statfs(folder)]);
  // Files belong in /dev/shm, which on some systems is only a folder of /dev.
  if (isWithin(real, '/dev/shm')) return false;
  const isInDev = isWithin(real, '/dev');
  if (!isInDev && !keepsDataInMemory(fileSystem)) return false;
  const { dev } = await stat(real, { bigint: true });
  if (isInDev) return dev === (await stat('/dev', { bigint: true })).dev;
  const number = deviceNumber(dev);
  return listMounts().some((mount) => mount.number === number && (mount.type === 'devtmpfs' || mount.point === '/dev'));
}

/**
 * Whether a folder is, or would be, part of the file system of /dev, wherever that is mounted. A new file there is a
 * misspelt device, and would take memory and be lost at the next boot.
 */
export async function isDeviceFolder(folder: string): Promise<boolean> {
  try {
    return await holdsDevices(folder);
  } catch (error) {
    return codeOf(error) === 'ENOENT' && dirname(folder) !== folder && isDeviceFolder(dirname(folder));
  }
}
