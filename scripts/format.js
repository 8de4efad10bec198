// Formats all the code, and applies the linter's safe fixes.
import { nativeFiles, run } from './run.js';

await run('clang-format', ['-i', ...nativeFiles()]);
// This goes last, since it fails if it finds something that it cannot fix.
await run('node_modules/.bin/biome', ['check', '--write']);
