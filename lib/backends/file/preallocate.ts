// A failed fallocate keeps what it got, which on ext4 is all the free space. Giving that back by truncating or by
// punching holes could destroy what others have written meanwhile, so a request that cannot fit is refused beforehand.
import { constants, ftruncate } from 'node:fs';
import { realpath } from 'node:fs/promises';
import { dirname } from 'node:path';
import { promisify } from 'node:util';
import { addon } from '../../base/addon.js';
import { codeOf, QpairError } from '../../base/errors.js';
import { formatSize } from '../../base/units.js';
import { closeFd, openFd } from './descriptors.js';

/** Each works off the event loop. See native/system/space.h for the first two. */
interface SpaceCalls {
  freeBytes(fd: number, withReserve: boolean): Promise<number>;
  missingBytes(fd: number, position: number, length: number): Promise<number>;
  preallocate(fd: number, position: number, length: number): Promise<unknown>;
}

const O_TMPFILE = 0o20000000 | constants.O_DIRECTORY;

/**
 * Tests whether `bytes` can be allocated, by preallocating them in an O_TMPFILE file beside `path` and freeing them
 * again. Unlike the free-space count, this test also takes reserved blocks and quotas into account.
 */
async function tryInScratchFile(path: string, bytes: number): Promise<void> {
  let fd: number | undefined;
  try {
    fd = await openFd(dirname(await realpath(path)), O_TMPFILE | constants.O_RDWR, 0o600);
    await addon<SpaceCalls>().preallocate(fd, 0, bytes);
    // XFS would free the space of a closed file only later.
    await promisify(ftruncate)(fd, 0);
  } catch (error) {
    // Any other failure, such as a folder that is read-only, says nothing about the space.
    if (['ENOSPC', 'EDQUOT'].includes(codeOf(error) ?? '')) throw error;
  } finally {
    if (fd !== undefined) await closeFd(fd);
  }
}

export async function preallocate(path: string, fd: number, position: number, length: number): Promise<void> {
  const calls = addon<SpaceCalls>();
  const available = await calls.freeBytes(fd, false);
  if (available >= 0 && length > available / 2) {
    const missing = await calls.missingBytes(fd, position, length);
    if (missing > (await calls.freeBytes(fd, true))) {
      const cause = `it needs ${formatSize(missing)} more, and its file system has ${formatSize(available)} free`;
      throw new QpairError('ENOSPC', `cannot preallocate ${path}: ${cause}`, {
        cure: 'free some space, or ask for less',
      });
    }
    if (missing > available / 2) await tryInScratchFile(path, missing);
  }
  await calls.preallocate(fd, position, length);
}
