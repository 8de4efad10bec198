// Makes a tarball as users get it. It is put together outside the clone, as its manifest and add-ons are not the clone's.
import { cpSync, mkdirSync, mkdtempSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { ROOT, run } from './run.js';

/**
 * @param {string} prebuilds The folder that becomes the package's `prebuilds`.
 * @param {string} destination A folder.
 * @returns {Promise<string>} The tarball's path.
 */
export async function pack(prebuilds, destination) {
  // npm warns of a tarball that has a `prepare` script, though it never runs it. Only a clone can use the others.
  const { scripts, devDependencies, ...manifest } = JSON.parse(readFileSync(join(ROOT, 'package.json'), 'utf8'));
  const stage = mkdtempSync(join(ROOT, 'out/package-'));
  for (const path of ['README.md', 'LICENSE', ...manifest.files]) {
    cpSync(path === 'prebuilds' ? prebuilds : join(ROOT, path), join(stage, path), { recursive: true });
  }
  writeFileSync(join(stage, 'package.json'), `${JSON.stringify(manifest, null, 2)}\n`);
  mkdirSync(destination, { recursive: true });
  await run('npm', ['pack', '--loglevel=error', '--pack-destination', destination], {
    cwd: stage,
    stdio: ['ignore', 'ignore', 2],
  });
  rmSync(stage, { recursive: true });
  return join(destination, `${manifest.name}-${manifest.version}.tgz`);
}
