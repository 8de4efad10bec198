// Formats all the code, and applies the linter's safe fixes.
import { nativeFiles, run } from './run.js';

await run('node_modules/.bin/biome', ['check', '--write']);
await run('clang-format', ['-i', ...nativeFiles()]);
