// Runs every static check. Given C++ files, it checks only those.

import { compilerArguments } from './addon.js';
import { inParallel, nativeFiles, run } from './run.js';

const given = process.argv.slice(2);
const files = given.length > 0 ? given : nativeFiles();
const sources = files.filter((path) => path.endsWith('.cc'));

if (given.length === 0) {
  await run('node_modules/.bin/biome', ['ci', '--error-on-warnings']);
  for (const project of ['.', 'bench', 'examples', 'scripts'])
    await run('node_modules/.bin/tsc', ['-p', project, '--noEmit']);
}
await run('clang-format', ['--dry-run', '--Werror', ...files]);
await inParallel(sources, (source) =>
  run('clang-tidy', ['--quiet', source, '--', '-Wall', '-Wextra', '-fno-caret-diagnostics', ...compilerArguments()]),
);
console.error('All static checks passed.');
