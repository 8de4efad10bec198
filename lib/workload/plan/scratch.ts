import { mkdtempSync, rmSync, writeFileSync } from 'node:fs';
import { join, resolve } from 'node:path';
import { isDeviceFolder } from '../../backends/file/device-folder.js';
import { codeOf, explain, invalid, show } from '../../base/errors.js';
import { onExit } from '../../base/os/cleanup.js';
import { fillFile } from './fill.js';

const PREFIX = 'qpair-scratch-';
/** Unlike /tmp, it is on a disk. */
const FALLBACK_PARENT = '/var/tmp';

function makeDirectory(parent: string | undefined): string {
  try {
    return mkdtempSync(join(parent ?? '.', PREFIX));
  } catch (error) {
    if (parent === undefined && ['EACCES', 'EROFS', 'EPERM'].includes(codeOf(error) ?? '')) {
      return makeDirectory(FALLBACK_PARENT);
    }
    throw explain(error, `cannot make a scratch file in ${show(resolve(parent ?? '.'))}`, {
      EACCES: 'name a directory that you can write to',
    });
  }
}

/**
 * Calls `use` with a new directory under `parent`, by default the current directory. The new directory is removed when
 * `use` settles, or when the process exits.
 */
export async function withScratchDirectory<T>(
  parent: string | undefined,
  use: (path: string) => Promise<T>,
): Promise<T> {
  const isInDev = await isDeviceFolder(parent ?? '.');
  if (isInDev && parent !== undefined) {
    throw invalid(`${show(parent)} is a directory of device nodes`, 'name a device in it, or a directory on a drive');
  }
  const path = makeDirectory(isInDev ? FALLBACK_PARENT : parent);
  const remove = () => rmSync(path, { recursive: true, force: true });
  const cancel = onExit(remove);
  try {
    return await use(path);
  } finally {
    cancel();
    remove();
  }
}

/**
 * Calls `use` with a temporary file of incompressible data. `use` must check `signal`, because an abort during the fill
 * leaves the file empty.
 */
export function withScratchFile<T>(
  sizeBytes: number,
  use: (path: string) => Promise<T>,
  signal?: AbortSignal,
): Promise<T> {
  return withScratchDirectory(undefined, async (directory) => {
    const path = join(directory, 'data');
    writeFileSync(path, '');
    await fillFile(path, sizeBytes, { signal });
    return use(path);
  });
}
