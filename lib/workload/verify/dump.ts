import { basename } from 'node:path';
import { explain, show } from '../../base/errors.js';
import { saveFile } from './save-file.js';

/** Saves a bad block in the current directory under fio's names: `FILE.POSITION.received` and `.expected`. */
export function dumpBlock(target: string, position: number, contents: Readonly<Record<string, Uint8Array>>): void {
  for (const [kind, bytes] of Object.entries(contents)) {
    const path = `${basename(target)}.${position}.${kind}`;
    try {
      saveFile(path, bytes);
    } catch (error) {
      throw explain(error, `verify_dump cannot write ${show(path)}`);
    }
  }
}
