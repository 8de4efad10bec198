import { readdirSync } from 'node:fs';
import { open as openHandle } from 'node:fs/promises';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { open } from 'qpair';

export interface ManyFilesTrial {
  readonly library: 'qpair' | 'node:fs';
  /** It holds the files, each of 4 KiB or more, and nothing else. */
  readonly directory: string;
}

export interface Holdings {
  readonly residentBytes: number;
  readonly heapBytes: number;
  readonly descriptors: number;
}

async function holdings(): Promise<Holdings> {
  // Finalizers run from the event loop, and what they let go of needs another collection.
  for (let pass = 0; pass < 3; pass++) {
    globalThis.gc?.();
    await sleep(50);
  }
  const { rss, heapUsed } = process.memoryUsage();
  return { residentBytes: rss, heapBytes: heapUsed, descriptors: readdirSync('/proc/self/fd').length };
}

/** What the process gains by opening all the files and reading from each, after a warm-up with one of them. */
export async function manyFiles({ library, directory }: ManyFilesTrial): Promise<Holdings> {
  const paths = readdirSync(directory).map((name) => join(directory, name));
  const buffer = Buffer.alloc(4096);
  const openAndRead = async (path: string): Promise<{ close(): Promise<void> }> => {
    if (library === 'qpair') {
      const disk = await open(path);
      await disk.read(buffer, 0);
      return disk;
    }
    const handle = await openHandle(path);
    await handle.read(buffer, 0, buffer.length, 0);
    return handle;
  };
  await (await openAndRead(paths[0])).close();
  const before = await holdings();
  const files = [];
  for (const path of paths) files.push(await openAndRead(path));
  const after = await holdings();
  for (const file of files) await file.close();
  return {
    residentBytes: after.residentBytes - before.residentBytes,
    heapBytes: after.heapBytes - before.heapBytes,
    descriptors: after.descriptors - before.descriptors,
  };
}
