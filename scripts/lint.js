// Runs every static check. Given C++ files, it checks only those.

import { spawnSync } from 'node:child_process';
import { mkdirSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { compilerArguments } from './addon.js';
import { inParallel, nativeFiles, ROOT, run } from './run.js';
import { SOURCES, unitySource } from './unity.js';

/** @param {string} source */
function tidyArguments(source) {
  return ['--quiet', source, '--', '-Wall', '-Wextra', '-fno-caret-diagnostics', ...compilerArguments()];
}

/**
 * Checks the add-on as one file, in a tenth of the time that its sources take one by one. Their text is copied in,
 * because some checks ignore what is included.
 */
function isAddonTidy() {
  const joined = 'out/lint.cc';
  const text = unitySource((path) => readFileSync(join(ROOT, path), 'utf8'));
  mkdirSync(join(ROOT, 'out'), { recursive: true });
  writeFileSync(join(ROOT, joined), text);
  return spawnSync('clang-tidy', tidyArguments(joined), { cwd: ROOT, stdio: 'ignore' }).status === 0;
}

const given = process.argv.slice(2);
const files = given.length > 0 ? given : nativeFiles();
const sources = files.filter((path) => path.endsWith('.cc'));

if (given.length === 0) {
  await run('node_modules/.bin/biome', ['ci', '--error-on-warnings']);
  for (const project of ['.', 'bench', 'examples', 'scripts'])
    await run('node_modules/.bin/tsc', ['-p', project, '--noEmit']);
}
await run('clang-format', ['--dry-run', '--Werror', ...files]);
// If there is a finding, each source is checked by itself, so that the report names the right file and line.
const cleared = given.length === 0 && isAddonTidy() ? SOURCES : [];
await inParallel(
  sources.filter((source) => !cleared.includes(source)),
  (source) => run('clang-tidy', tidyArguments(source)),
);
console.error('All static checks passed.');
