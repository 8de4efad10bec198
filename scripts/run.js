// What the scripts of this folder share. They run before anything is installed, so they import only Node's modules.
import { spawn, spawnSync } from 'node:child_process';
import { readdirSync } from 'node:fs';
import { availableParallelism } from 'node:os';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';

export const ROOT = fileURLToPath(new URL('..', import.meta.url));

/**
 * Runs a command in the project's root, and ends this process if it fails.
 * Its output goes to standard error, which keeps the output of `npm start` and `npm pack` clean.
 * @param {string} command
 * @param {string[]} args
 * @param {import('node:child_process').SpawnOptions} [options]
 * @returns {Promise<void>}
 */
export function run(command, args, options = {}) {
  return new Promise((resolve) => {
    /** @param {string} cause */
    const fail = (cause) => {
      console.error(`${command} ${args.join(' ').slice(0, 200)}: ${cause}`);
      process.exit(1);
    };
    spawn(command, args, { cwd: ROOT, stdio: ['ignore', 2, 2], ...options })
      .on('error', (error) => fail(`${error.message}; install ${command}`))
      .on('exit', (status, signal) => (status === 0 ? resolve() : fail(`ended with ${signal ?? status}`)));
  });
}

/**
 * Runs `work` on each item, as many at once as there are cores.
 * @template T
 * @param {T[]} items
 * @param {(item: T) => Promise<void>} work
 */
export async function inParallel(items, work) {
  const left = items.values();
  const lane = async () => {
    for (const item of left) await work(item);
  };
  await Promise.all(Array.from({ length: availableParallelism() }, lane));
}

/** The C++ files of the add-on and of the tests. */
export function nativeFiles() {
  const below = (/** @type {string} */ folder) =>
    readdirSync(join(ROOT, folder), { recursive: true, encoding: 'utf8' }).map((path) => `${folder}/${path}`);
  return ['native', 'test'].flatMap(below).filter((path) => /\.(cc|h)$/.test(path));
}

/**
 * @param {string} command
 * @param {string} [versionArgument]
 */
export function isInstalled(command, versionArgument = '--version') {
  return spawnSync(command, [versionArgument]).status === 0;
}
