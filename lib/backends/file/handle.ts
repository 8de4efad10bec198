import { type BigIntStats, constants } from 'node:fs';
import { stat, unlink } from 'node:fs/promises';
import { codeOf, errorOf, explain, inNodesWords, invalid, QpairError, show } from '../../base/errors.js';
import { FileSystem } from '../../base/os/file-systems.js';
import { system } from '../../base/system.js';
import type { BackendOptions, Inode } from '../backend.js';
import { type Claim, claimDevice, claimFile, isKnownPlain } from '../guard/index.js';
import { Fact, fileCalls } from './calls.js';
import { createIfMissing } from './create.js';
import { OPEN_CURES } from './descriptors.js';
import { type DriveLimits, driveLimits } from './drive.js';

/** The alignment to assume where the file system does not say. */
const SAFE_ALIGNMENT = 4096;
/** No local file system has larger blocks. Others report their preferred transfer size in the same field. */
const MAX_FILE_BLOCK_BYTES = 65_536;
const NO_DIRECT = {
  code: 'EINVAL',
  cause: 'its file system has no direct I/O',
  cure: 'open it with direct: false (--direct=0), or put it on another',
};

const facts = new BigUint64Array(Object.keys(Fact).length);

/** A file, a block device or an NVMe namespace that the add-on has open. */
export class OpenFile {
  /** Its number in the add-on. */
  readonly id: number;
  readonly fd: number;
  readonly dev: bigint;
  readonly ino: bigint;
  readonly rdev: bigint;
  readonly isBlockDevice: boolean;
  readonly sizeBytes: number;
  readonly blockSize: number;
  readonly memoryAlignment: number;
  /** False if its file system accepts O_DIRECT, and then uses the page cache. */
  readonly hasDirectIo: boolean;
  readonly isInMemory: boolean;
  /** Whether io_uring would wait for its file system within the submitting call. */
  readonly sleeps: boolean;
  readonly inode: Inode;
  readonly drive: DriveLimits;
  claim: Claim | undefined;
  /** Whether it has taken its advisory lock. */
  isLocked = false;
  /** The path, if opening it made the file. */
  createdPath: string | undefined;

  constructor(id: number, claim?: Claim) {
    fileCalls().readFileFacts(id, facts);
    const kind = Number(facts[Fact.mode]) & constants.S_IFMT;
    const knowsAlignment = facts[Fact.knowsAlignment] !== 0n;
    const positionAlignment = Number(facts[Fact.positionAlignment]);
    this.id = id;
    this.claim = claim;
    this.fd = Number(facts[Fact.fd]);
    this.dev = facts[Fact.dev];
    this.ino = facts[Fact.ino];
    this.rdev = facts[Fact.rdev];
    this.isBlockDevice = kind === constants.S_IFBLK;
    this.sizeBytes = Number(facts[Fact.sizeBytes]);
    this.blockSize = this.isBlockDevice ? Number(facts[Fact.deviceBlockBytes]) : positionAlignment || SAFE_ALIGNMENT;
    this.memoryAlignment = Math.min(Number(facts[Fact.memoryAlignment]) || this.blockSize, SAFE_ALIGNMENT);
    this.hasDirectIo = !knowsAlignment || positionAlignment > 0;
    this.isInMemory = Number(facts[Fact.fileSystem]) === FileSystem.tmpfs;
    this.sleeps = Number(facts[Fact.fileSystem]) === FileSystem.fuse;
    const fileBlockBytes = 1 << (31 - Math.clz32(Math.min(Number(facts[Fact.fileBlockBytes]), MAX_FILE_BLOCK_BYTES)));
    this.inode = {
      // A device is known by its number, since it may have many nodes.
      identity: this.isBlockDevice ? -this.rdev : (this.dev << 64n) | this.ino,
      pageBytes: Math.max(system().pageBytes, this.blockSize, fileBlockBytes),
      knowsAlignment: this.isBlockDevice || knowsAlignment,
    };
    this.drive = this.isBlockDevice ? driveLimits(this.rdev) : driveLimits(this.dev, facts[Fact.mount]);
  }

  /** The claim goes last, since letting go of it is what writes a buffered device back. */
  close(): Promise<void> {
    const { claim } = this;
    const closing = fileCalls().closeFile(this.id, this.isLocked);
    return claim === undefined ? closing : closing.finally(() => claim.close());
  }

  /** Closes it after a failed `open()`, and removes it if that call made it. */
  async abandon(): Promise<void> {
    await this.close();
    if (this.createdPath !== undefined) await unlink(this.createdPath);
  }
}

export function notAFile(path: string): QpairError {
  const cure = /nvme\d+$/.test(path) ? `name a namespace, such as ${path}n1` : 'name a file, a drive, or null:';
  return invalid(`${path} is neither a file, a block device nor an NVMe namespace`, cure);
}

/** Looks at what a path leads to, and makes the file if it is missing and that is asked for. */
async function inspect(path: string, create: boolean): Promise<{ status: BigIntStats; created: boolean }> {
  try {
    return { status: await stat(path, { bigint: true }), created: false };
  } catch (error) {
    if (!create) throw error;
  }
  const created = await createIfMissing(path);
  return { status: await stat(path, { bigint: true }), created };
}

/** Checks the path, and claims what it leads to, before it is opened: opening a device or a pipe has effects. */
async function openCarefully(path: string, { write, create, direct }: BackendOptions): Promise<OpenFile | undefined> {
  const calls = fileCalls();
  // A regular file that is only read needs no claim, and so only one trip to another thread.
  const regular = write ? -1 : await calls.openFileLater(path, write, direct, true);
  if (regular >= 0) return new OpenFile(regular);

  const { status, created } = await inspect(path, create);
  if (status.isCharacterDevice()) return undefined;
  if (status.isDirectory()) throw new QpairError('EISDIR', `${path} is a directory`, { cure: 'name a file in it' });
  if (!status.isFile() && !status.isBlockDevice()) throw notAFile(path);
  let claim: Claim | undefined;
  if (write && !created) claim = await (status.isFile() ? claimFile(path, status) : claimDevice(path, status.rdev));
  let file: OpenFile;
  try {
    file = new OpenFile(await calls.openFileLater(path, write, direct, false), claim);
  } catch (error) {
    await claim?.close();
    if (created) await unlink(path);
    throw error;
  }
  if (created) file.createdPath = path;
  if (file.rdev === status.rdev) return file;
  await file.abandon();
  throw new QpairError('EAGAIN', `${path} was replaced as it opened`, { cure: 'try again' });
}

/** Opens a file or a block device without blocking the event loop. Resolves to undefined for a character device. */
export async function openFile(path: string, options: BackendOptions): Promise<OpenFile | undefined> {
  if (path.includes('\0')) throw invalid(`the path ${show(path)} has a NUL character`, 'remove it');
  const { write, direct } = options;
  let file: OpenFile | undefined;
  try {
    const id = fileCalls().openFileNow(path, write, direct);
    file = id >= 0 ? new OpenFile(id) : await openCarefully(path, options);
    if (file === undefined) return undefined;
    if (id >= 0 && write && !isKnownPlain(file)) file.claim = await claimFile(path, file);
    if (direct && !file.hasDirectIo) throw errorOf(NO_DIRECT, `cannot open ${path}`);
    return file;
  } catch (error) {
    await file?.abandon();
    const refusesDirect = direct && !(error instanceof QpairError) && codeOf(error) === NO_DIRECT.code;
    if (refusesDirect) throw errorOf(NO_DIRECT, `cannot open ${path}`, { cause: error });
    throw explain(inNodesWords(error), `cannot open ${path}`, OPEN_CURES);
  }
}
