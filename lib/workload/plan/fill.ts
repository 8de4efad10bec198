import { statfsSync } from 'node:fs';
import { open } from 'node:fs/promises';
import { explain, QpairError, show } from '../../base/errors.js';
import { formatSize } from '../../base/units.js';
import { Random } from '../requests/random.js';
import { dropCache } from './targets.js';

const CHUNK_BYTES = 2 ** 20;

export interface FillOptions {
  readonly signal?: AbortSignal | undefined;
  readonly onWritten?: (bytes: number) => void;
}

/**
 * Extends a file to `sizeBytes` with incompressible data that is on the medium. Holes and unwritten extents would be
 * read without touching the drive. If it fails or is aborted, the file is left as it was.
 */
export async function fillFile(
  path: string,
  sizeBytes: number,
  { signal, onWritten }: FillOptions = {},
): Promise<void> {
  const action = `cannot fill ${show(path)} to ${formatSize(sizeBytes)}`;
  const file = await open(path, 'a').catch((error) => Promise.reject(explain(error, action)));
  const { size: originalBytes } = await file.stat();
  let position = originalBytes;
  try {
    const { bavail, bsize, blocks } = statfsSync(path);
    if (blocks > 0 && sizeBytes - position > bavail * bsize) {
      throw new QpairError('ENOSPC', `${action}: only ${formatSize(bavail * bsize)} is free`, { cure: 'lower size' });
    }
    const random = new Random(Math.random() * 2 ** 32);
    const words = new Int32Array(CHUNK_BYTES / 4);
    const chunk = new Uint8Array(words.buffer);
    while (position < sizeBytes && !signal?.aborted) {
      const length = Math.min(CHUNK_BYTES, sizeBytes - position);
      random.fill(words, 0, Math.ceil(length / 4));
      const { bytesWritten } = await file.write(chunk, 0, length);
      position += bytesWritten;
      onWritten?.(bytesWritten);
    }
    if (position < sizeBytes) await file.truncate(originalBytes);
    else await file.datasync();
  } catch (error) {
    await file.truncate(originalBytes).catch(() => {});
    throw explain(error, action, { ENOSPC: 'lower size', EFBIG: 'lower size' });
  } finally {
    await file.close();
  }
  dropCache(path);
}
