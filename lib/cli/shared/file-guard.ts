// Every command names all its files here first, so that it destroys neither an input nor its own output.
import { accessSync, type BigIntStats, constants } from 'node:fs';
import { basename, dirname } from 'node:path';
import { isDeviceFolder } from '../../backends/file/device-folder.js';
import { imagesUnder } from '../../backends/guard/aliases.js';
import { claimFile } from '../../backends/guard/index.js';
import { schemeOf } from '../../backends/schemes.js';
import { explain, failureOf, invalid, show } from '../../base/errors.js';
import type { Arguments } from '../../base/input/arguments.js';
import { identityOf, inodeIdentity, placeOf, statusOf } from '../../base/os/file-identity.js';
import { deviceFolder } from '../../base/os/sysfs.js';
import { type OutputKind, streamContinuedBy, streamNamedBy } from '../../report/render/output.js';
import { findLoss } from './output-contents.js';

export interface NamedFile {
  /** How a message names it, such as `--html` or `the job file`. Outputs that have the same one may share a file. */
  readonly role: string;
  readonly path: string;
}

/** The files of a command, besides those of the options that are marked with `file`. */
export interface CommandFiles {
  /** Every target, with or without a scheme. */
  readonly targets?: readonly string[];
  /** Those of the targets that it writes to. */
  readonly written?: readonly string[];
  readonly inputs?: readonly NamedFile[];
  readonly outputs?: readonly NamedFile[];
}

const TARGET = 'the target';
const STANDARD_OUTPUT: NamedFile = { role: 'standard output', path: '/proc/self/fd/1' };
/**
 * The kind of content that each output option writes, which an existing file is checked against before it is replaced.
 * Logs are not checked, because qpair adds a suffix to their names that only a log would have.
 */
const CONTENTS: Readonly<Record<string, OutputKind>> = { '--html': 'page', '--output': 'text' };
/** The sysfs folders of the character devices that store nothing. A pseudo-terminal has no folder. */
const SINK = /\/tty\/|\/mem\/(null|zero|full|kmsg)$/;

async function filesOfTarget(target: string): Promise<NamedFile[]> {
  const scheme = schemeOf(target);
  if (scheme === undefined) return [{ role: TARGET, path: target }];
  return (await scheme.load()).inputsOf?.(target) ?? [];
}

/** What a write to a path would change. A pipe, a terminal or /dev/null holds nothing, and so can be shared. */
async function storageOf(path: string): Promise<string[]> {
  const status = statusOf(path);
  if (status !== undefined && !status.isFile() && !status.isBlockDevice()) return [];
  const folder = status?.isBlockDevice() ? deviceFolder(path) : undefined;
  const images = folder === undefined ? [] : await imagesUnder(basename(folder));
  return [identityOf(path), ...images.map(inodeIdentity)];
}

function isStorageDevice(path: string, status: BigIntStats): boolean {
  const folder = status.isCharacterDevice() ? deviceFolder(path) : undefined;
  return status.isBlockDevice() || (folder !== undefined && !SINK.test(folder));
}

/** Refuses an output that cannot be written, or that is no place for text. */
async function checkOutput({ role, path }: NamedFile): Promise<void> {
  const refuse = (cause: string) => invalid(`${role} is ${show(path)}, ${cause}`, 'name another file');
  const status = statusOf(path);
  if (path === '' || path.endsWith('/') || status?.isDirectory()) throw refuse('which is not a file');
  if (status !== undefined && isStorageDevice(path, status)) throw refuse('which is a device');
  const folder = dirname(placeOf(path));
  if (status === undefined && (await isDeviceFolder(folder))) {
    throw refuse('which would be a new file among the device nodes');
  }
  try {
    accessSync(status === undefined ? `${folder}/` : path, constants.W_OK);
  } catch (error) {
    const { reason } = explain(error, `cannot write ${role} ${show(path)}`);
    throw invalid(reason, 'name a file in a folder that you can write to');
  }
  await checkNotInUse({ role, path }, status);
}

async function checkNotInUse({ role, path }: NamedFile, status: BigIntStats | undefined): Promise<void> {
  try {
    if (status?.isFile()) await (await claimFile(path, status))?.close();
  } catch (error) {
    throw invalid(`${role}: ${failureOf(error).cause}`, 'name another file');
  }
}

async function checkStandardOutput(): Promise<void> {
  const status = statusOf(STANDARD_OUTPUT.path);
  if (status?.isBlockDevice()) throw invalid('standard output is a device', 'redirect it to a file');
  await checkNotInUse(STANDARD_OUTPUT, status);
}

function isAddedToStream({ role, path }: NamedFile): boolean {
  return Object.hasOwn(CONTENTS, role) && streamContinuedBy(path, CONTENTS[role]) !== undefined;
}

function checkContents(file: NamedFile): void {
  const { role, path } = file;
  const isReplaced = Object.hasOwn(CONTENTS, role) && !isAddedToStream(file);
  const loss = isReplaced ? findLoss(path, CONTENTS[role]) : undefined;
  if (loss !== undefined) throw invalid(`${role} is ${show(path)}, ${loss}`, 'name another file, or remove it first');
}

/**
 * Whether two outputs may go to the same file. They may if they have the same role, or if both are appended to a
 * standard stream and so cannot overwrite each other. Standard output may also share with an option that names a
 * standard stream, such as `--output=/dev/stdout`.
 */
function mayShare(file: NamedFile, other: NamedFile): boolean {
  if (file === STANDARD_OUTPUT) return Object.hasOwn(CONTENTS, other.role) && streamNamedBy(other.path) !== undefined;
  return file.role === other.role || (isAddedToStream(file) && isAddedToStream(other));
}

function clash(file: NamedFile, other: NamedFile): Error {
  const subject = file === STANDARD_OUTPUT ? file.role : `${file.role} is ${show(file.path)}, which`;
  return invalid(`${subject} is also ${other.role} ${show(other.path)}`, 'name another file');
}

/** Refuses a command that would write where it must not. Call it before the command makes or changes anything. */
export async function guardFiles(args: Arguments, files: CommandFiles): Promise<void> {
  const { targets = [], written = [], inputs = [], outputs = [] } = files;
  const allOutputs = [...args.files('output'), ...outputs];
  for (const output of allOutputs) await checkOutput(output);

  const users = new Map<string, NamedFile>();
  const use = async (file: NamedFile, writes: boolean) => {
    for (const storage of await storageOf(file.path)) {
      const other = users.get(storage);
      if (other === undefined) users.set(storage, file);
      else if (writes && !mayShare(file, other)) throw clash(file, other);
    }
  };
  const ofTargets = (await Promise.all(targets.map(filesOfTarget))).flat();
  const traces = ofTargets.filter(({ role }) => role !== TARGET);
  for (const file of [...args.files('input'), ...inputs, ...traces]) await use(file, false);
  for (const file of ofTargets) await use(file, file.role === TARGET && written.includes(file.path));
  for (const file of allOutputs) await use(file, true);
  // With --output, nothing is printed.
  if (!allOutputs.some(({ role }) => role === '--output')) {
    await use(STANDARD_OUTPUT, true);
    await checkStandardOutput();
  }
  for (const output of allOutputs) checkContents(output);
}
