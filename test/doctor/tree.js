import fs from 'node:fs';
import { dirname, join } from 'node:path';
import { scratchDirectory } from '../support/scratch.js';

/** A folder that stands for the root. A value is a line of text, a file's bytes, or `{ link }` to another path in it. */
export function tree(files) {
  const root = fs.mkdtempSync(join(scratchDirectory(), 'root-'));
  for (const [path, value] of Object.entries(files)) {
    fs.mkdirSync(dirname(join(root, path)), { recursive: true });
    if (typeof value === 'object' && 'link' in value) fs.symlinkSync(join(root, value.link), join(root, path));
    else fs.writeFileSync(join(root, path), Buffer.isBuffer(value) ? value : `${value}\n`);
  }
  return root;
}
