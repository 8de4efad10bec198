import { fsync } from 'node:fs';
import { stat } from 'node:fs/promises';
import { dirname } from 'node:path';
import { promisify } from 'node:util';
import { codeOf, explain, QpairError } from '../../base/errors.js';
import { closeFd, OPEN_CURES, openFd } from './descriptors.js';
import { isDeviceFolder } from './device-folder.js';

/** Returns whether it made the file. The name is on the medium before any data can be. */
export async function createIfMissing(path: string): Promise<boolean> {
  const folder = dirname(path);
  if (await isDeviceFolder(folder)) {
    if (await stat(path).catch(() => undefined)) return false;
    const cure = 'check the name; "qpair doctor" lists the drives';
    throw new QpairError('ENOENT', `${path} does not exist, and no file is made among the device nodes`, { cure });
  }
  try {
    await closeFd(await openFd(path, 'wx'));
  } catch (error) {
    if (codeOf(error) === 'EEXIST') {
      // The name is taken, so if it leads nowhere it is a link. Its file could be anywhere, even among the device nodes.
      if ((await stat(path).catch(codeOf)) !== 'ENOENT') return false;
      throw new QpairError('ENOENT', `cannot create ${path}: it is a symbolic link to a file that does not exist`, {
        cure: 'give the path of that file, or make it first',
      });
    }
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
