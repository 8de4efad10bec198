import { type BigIntStats, constants, fstat } from 'node:fs';
import { stat, statfs, unlink } from 'node:fs/promises';
import { promisify } from 'node:util';
import { codeOf, errorOf, explain, invalid, QpairError, show } from '../../base/errors.js';
import type { Finding } from '../../base/finding.js';
import type { BackendOptions, Inode } from '../backend.js';
import { type Claim, claimDevice, claimFile } from '../guard/index.js';
import { fileCalls } from './calls.js';
import { createIfMissing } from './create.js';
import { closeFd, OPEN_CURES, openFd } from './descriptors.js';
import { inodeOf } from './page-cache.js';

/** The alignment to assume where the file system does not say. */
const SAFE_ALIGNMENT = 4096;
const TMPFS = 0x01021994;
const NO_DIRECT = {
  code: 'EINVAL',
  cause: 'its file system has no direct I/O',
  cure: 'open it with direct: false (--direct=0), or put it on another',
};

/** An open file or block device. */
export interface OpenFile {
  readonly fd: number;
  readonly inode: Inode;
  readonly isBlockDevice: boolean;
  readonly sizeBytes: number;
  readonly blockSize: number;
  readonly memoryAlignment: number;
  readonly warnings: readonly Finding[];
  close(): Promise<void>;
  /** Closes it after a failed `open()`, and removes it if that call made it. */
  abandon(): Promise<void>;
}

function checkKind(path: string, status: BigIntStats): void {
  if (status.isFile() || status.isBlockDevice()) return;
  if (status.isDirectory()) throw new QpairError('EISDIR', `${path} is a directory`, { cure: 'name a file in it' });
  const cure = /nvme\d+$/.test(path) ? `name a namespace, such as ${path}n1` : 'name a file, a drive, or null:';
  throw invalid(`${path} is neither a file, a block device nor an NVMe namespace`, cure);
}

async function measure(path: string, fd: number, status: BigIntStats, direct: boolean) {
  const calls = fileCalls();
  const isBlockDevice = status.isBlockDevice();
  const alignment = calls.directAlignment(fd);
  // Some file systems accept O_DIRECT and then use the page cache.
  if (direct && alignment?.position === 0) throw errorOf(NO_DIRECT, `cannot open ${path}`);
  const blockSize = isBlockDevice ? calls.deviceBlockSize(fd) : alignment?.position || SAFE_ALIGNMENT;
  const inMemory = direct && !isBlockDevice && (await statfs(path)).type === TMPFS;
  return {
    inode: inodeOf(status, blockSize, isBlockDevice || alignment !== undefined),
    isBlockDevice,
    sizeBytes: isBlockDevice ? calls.deviceSize(fd) : Number(status.size),
    blockSize,
    memoryAlignment: direct ? Math.min(alignment?.memory || blockSize, SAFE_ALIGNMENT) : 1,
    warnings: inMemory
      ? [{ cause: `${path} is on tmpfs, where direct I/O only copies memory`, cure: 'put it on a drive' }]
      : [],
  };
}

export async function openFile(path: string, { write, create, direct }: BackendOptions): Promise<OpenFile> {
  if (path.includes('\0')) throw invalid(`the path ${show(path)} has a NUL character`, 'remove it');
  let created = false;
  let claim: Claim | undefined;
  let fd: number | undefined;
  const closeAll = async () => {
    try {
      if (fd !== undefined) await closeFd(fd);
    } finally {
      await claim?.close();
    }
  };
  const abandon = async () => {
    await closeAll();
    if (created) await unlink(path);
  };
  try {
    created = create && (await createIfMissing(path));
    const expected = await stat(path, { bigint: true });
    checkKind(path, expected);
    if (write && !created)
      claim = await (expected.isBlockDevice() ? claimDevice(path, expected.rdev) : claimFile(path, expected));
    fd = await openFd(path, (write ? constants.O_RDWR : constants.O_RDONLY) | (direct ? constants.O_DIRECT : 0));
    const status = await promisify(fstat)(fd, { bigint: true });
    if (status.rdev !== expected.rdev)
      throw new QpairError('EAGAIN', `${path} was replaced as it opened`, { cure: 'try again' });
    return { fd, ...(await measure(path, fd, status, direct)), close: closeAll, abandon };
  } catch (error) {
    await abandon();
    const refusesDirect = direct && !(error instanceof QpairError) && codeOf(error) === NO_DIRECT.code;
    if (refusesDirect) throw errorOf(NO_DIRECT, `cannot open ${path}`, { cause: error });
    throw explain(error, `cannot open ${path}`, OPEN_CURES);
  }
}
