import { fsync } from 'node:fs';
import { dirname, resolve } from 'node:path';
import { promisify } from 'node:util';
import { codeOf, explain } from '../../base/errors.js';
import { closeFd, OPEN_CURES, openFd } from './descriptors.js';

/** Returns whether it made the file. The name is on the medium before any data can be. */
export async function createIfMissing(path: string): Promise<boolean> {
  const folder = dirname(resolve(path));
  // A file there would be a misspelt device.
  if (folder === '/dev') return false;
  try {
    await closeFd(await openFd(path, 'wx'));
  } catch (error) {
    if (codeOf(error) === 'EEXIST') return false;
    throw explain(error, `cannot create ${path}`, { ...OPEN_CURES, ENOENT: 'make its directory first' });
  }
  // A directory that may be written but not read cannot be synced, and some file systems sync none.
  const fd = await openFd(folder, 'r').catch(() => undefined);
  if (fd === undefined) return true;
  try {
    await promisify(fsync)(fd);
  } catch (error) {
    if (codeOf(error) !== 'EINVAL') throw error;
  } finally {
    await closeFd(fd);
  }
  return true;
}
