import { execFileSync } from 'node:child_process';
import fs from 'qpair/fs';
import { onTestFinished } from 'vitest';
import { newPath } from '../support/files.js';

export const times = (count, make) => Array.from({ length: count }, (_, index) => make(index));

/** Opens a handle that is closed when the test ends. */
export async function opened(...args) {
  const handle = await fs.open(...args);
  onTestFinished(() => handle.close());
  return handle;
}

export function newPipe() {
  const path = newPath();
  execFileSync('mkfifo', [path]);
  return path;
}
