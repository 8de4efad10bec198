import { closeSync, constants, fsyncSync, openSync, writeFileSync } from 'node:fs';

const { O_WRONLY, O_CREAT, O_TRUNC, O_NOFOLLOW } = constants;

/** Writes a file under a name that the user did not choose, and so does not follow a symbolic link of that name. */
export function saveFile(path: string, contents: string | Uint8Array, { isDurable = false } = {}): void {
  const fd = openSync(path, O_WRONLY | O_CREAT | O_TRUNC | O_NOFOLLOW);
  try {
    writeFileSync(fd, contents);
    if (isDurable) fsyncSync(fd);
  } finally {
    closeSync(fd);
  }
}
