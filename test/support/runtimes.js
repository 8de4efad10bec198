// Deno and Bun, from their makers' npm packages.
import { existsSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { ROOT, runCommand } from './child.js';
import { installPackage } from './packages.js';
import { scratchDirectory } from './scratch.js';

const RUNTIMES = {
  Deno: { name: `@deno/linux-${process.arch}-glibc`, version: '2.9.6', binary: 'deno', words: ['run', '--allow-all'] },
  Bun: {
    name: `@oven/bun-linux-${process.arch === 'arm64' ? 'aarch64' : process.arch}`,
    version: '1.5.0',
    binary: 'bin/bun',
    words: ['run', '--no-install'],
  },
};

export const RUNTIME_NAMES = Object.keys(RUNTIMES);

/**
 * Fetches one of `RUNTIME_NAMES` if need be, and skips the test if it cannot be had. `runFile(path, args, options)` and
 * `runScript(source, options)` resolve as `runCommand` does. A script is an ES module that can import 'qpair'.
 */
export async function otherRuntime(context, runtime) {
  const { name, version, binary, words } = RUNTIMES[runtime];
  const folder = await installPackage(name, version);
  if (folder === undefined || !existsSync(join(folder, binary)))
    context.skip(`${runtime} ${version} is not on npm here`);
  const scratch = scratchDirectory();
  // Neither may look for an update, report a crash or keep a cache in the home directory.
  const quiet = { DENO_NO_UPDATE_CHECK: '1', DO_NOT_TRACK: '1', DENO_DIR: scratch, XDG_CACHE_HOME: scratch };
  const runFile = (path, args = [], options = {}) => {
    const env = { ...process.env, NODE_OPTIONS: '', NO_COLOR: '1', ...quiet, ...options.env };
    return runCommand(join(folder, binary), [...words, path, ...args], { cwd: ROOT, ...options, env });
  };
  const runScript = (source, options) => {
    const path = join(scratchDirectory(), 'script.js');
    writeFileSync(path, source);
    return runFile(path, [], options);
  };
  return { version, runFile, runScript };
}
