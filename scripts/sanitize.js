// Runs a command with the add-on built under ASan and UBSan. By default: the tests of the native code.
import { execFileSync } from 'node:child_process';
import { join } from 'node:path';
import { buildWithCMake, prebuildIn } from './addon.js';
import { ROOT, run } from './run.js';
import { build, PRODUCT } from './steps.js';
import { writeUnity } from './unity.js';

const directory = 'out/sanitized';
await build(PRODUCT);
const unity = `${directory}/unity.cc`;
writeUnity(unity);
const settings = { QPAIR_SANITIZE: 'ON', QPAIR_UNITY_SOURCE: join(ROOT, unity) };
await buildWithCMake(directory, settings, 'qpair-test', prebuildIn(join(ROOT, directory)));

const library = (/** @type {string} */ name) =>
  execFileSync(process.env.CXX ?? 'c++', [`-print-file-name=${name}`], { encoding: 'utf8' }).trim();

const given = process.argv.slice(2);
const [command, ...args] = given.length > 0 ? given : ['node_modules/.bin/vitest', 'run', '.native.test'];
await run(command, args, {
  stdio: 'inherit',
  env: {
    ...process.env,
    // lib/base/addon.ts reads this.
    QPAIR_PREBUILD: join(ROOT, directory),
    // Node itself is not instrumented, so the runtime must be loaded ahead of it, with the C++ library that it hooks.
    LD_PRELOAD: `${library('libasan.so')} ${library('libstdc++.so')}`,
    // Node leaves memory for the exit to free, and V8 handles some faults of its own. The caller's options win.
    ASAN_OPTIONS: `detect_leaks=0:allow_user_segv_handler=1:alloc_dealloc_mismatch=0:abort_on_error=1:${process.env.ASAN_OPTIONS ?? ''}`,
    UBSAN_OPTIONS: 'print_stacktrace=1',
  },
});
