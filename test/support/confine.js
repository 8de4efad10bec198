import { execFileSync } from 'node:child_process';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { scratchDirectory } from './scratch.js';

let program;

/** A command prefix that applies a container's limits: 'no-uring', 'no-aio', 'memlock=BYTES'. */
export function confined(...limits) {
  if (program === undefined) {
    program = join(scratchDirectory(), 'confine');
    const source = fileURLToPath(new URL('confine.cc', import.meta.url));
    execFileSync('c++', ['-std=c++20', source, '-o', program], { env: { PATH: process.env.PATH } });
  }
  return [program, ...limits, '--'];
}
