// A direct write is whole blocks. The page cache is the only way to write part of one without touching the rest.
import { type BigIntStats, constants, fstat } from 'node:fs';
import { promisify } from 'node:util';
import { QpairError } from '../../base/errors.js';
import { fileIdentity } from '../../base/os/file-identity.js';
import { system } from '../../base/system.js';
import type { Inode } from '../backend.js';
import type { NativeQueue } from '../native-queue.js';
import { fileCalls } from './calls.js';
import { closeFd, openFd } from './descriptors.js';

/** No local file system has larger blocks. Others report their preferred transfer size in the same field. */
const MAX_FILE_BLOCK_BYTES = 65_536;

export function inodeOf(status: BigIntStats, blockSize: number, knowsAlignment: boolean): Inode {
  const fileBlockBytes = 2 ** Math.floor(Math.log2(Math.min(Number(status.blksize), MAX_FILE_BLOCK_BYTES)));
  const pageBytes = Math.max(system().pageBytes, blockSize, fileBlockBytes);
  return { identity: fileIdentity(status), pageBytes, knowsAlignment };
}

/** Opens a file again without O_DIRECT, for its queue's writes that have `Flag.cached`. A failure closes the queue. */
export async function attachPageCache(path: string, inode: Inode, queue: NativeQueue): Promise<void> {
  let fd: number | undefined;
  try {
    fd = await openFd(path, constants.O_RDWR);
    if (fileIdentity(await promisify(fstat)(fd, { bigint: true })) !== inode.identity) {
      throw new QpairError('EAGAIN', `${path} was replaced as it opened`, { cure: 'try again' });
    }
    // The file systems that report their direct I/O alignment, such as ext4 and XFS, are also those that do not order
    // direct writes against buffered ones. There a buffered write must first wait for the direct I/O in flight: see
    // `PrepareCached` in native/threads/pool.cc.
    fileCalls().setCachedFile(queue.handle, fd, inode.knowsAlignment);
  } catch (error) {
    await queue.close();
    throw error;
  } finally {
    if (fd !== undefined) await closeFd(fd);
  }
}
