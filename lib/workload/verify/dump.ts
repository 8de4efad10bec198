import { closeSync, constants, openSync, writeFileSync } from 'node:fs';
import { basename } from 'node:path';
import { explain, show } from '../../base/errors.js';

const { O_WRONLY, O_CREAT, O_TRUNC, O_NOFOLLOW } = constants;

/** Saves a bad block in the current directory under fio's names: `FILE.POSITION.received` and `.expected`. */
export function dumpBlock(target: string, position: number, contents: Readonly<Record<string, Uint8Array>>): void {
  for (const [kind, bytes] of Object.entries(contents)) {
    const path = `${basename(target)}.${position}.${kind}`;
    try {
      const fd = openSync(path, O_WRONLY | O_CREAT | O_TRUNC | O_NOFOLLOW);
      try {
        writeFileSync(fd, bytes);
      } finally {
        closeSync(fd);
      }
    } catch (error) {
      throw explain(error, `verify_dump cannot write ${show(path)}`);
    }
  }
}
