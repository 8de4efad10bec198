// Compiles the prebuilds, one for each platform, with zig's C++ compiler and its copies of each C library's interface.
import { mkdirSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { compilerArguments } from './addon.js';
import { inParallel, isInstalled, ROOT, run } from './run.js';
import { writeUnity } from './unity.js';

/** Each prebuild's path in the package, and its target. glibc 2.28 is the oldest that Node's own builds run on. */
export const PREBUILDS = {
  'prebuilds/linux-x64/qpair.glibc.node': 'x86_64-linux-gnu.2.28',
  'prebuilds/linux-x64/qpair.musl.node': 'x86_64-linux-musl',
  'prebuilds/linux-arm64/qpair.glibc.node': 'aarch64-linux-gnu.2.28',
  'prebuilds/linux-arm64/qpair.musl.node': 'aarch64-linux-musl',
};

/** The prebuilds stay out of the clone's own `prebuilds/`, so that a plain `npm pack` never ships a stale one. */
export const CROSS_FOLDER = 'out/cross';

/** The C++ library and the unwinder are linked in. They are hidden, or Node's own would replace some parts of them. */
const VERSION_SCRIPT = '{ global: napi_register_module_v1; node_api_module_get_api_version_v1; local: *; };\n';

export async function buildPrebuilds() {
  const zig = process.env.ZIG ?? 'zig';
  if (!isInstalled(zig, 'version')) {
    console.error(`the prebuilds need zig 0.15, and "${zig}" does not run; install it, or set ZIG to its path`);
    process.exit(1);
  }
  const [source, versionScript] = [`${CROSS_FOLDER}/unity.cc`, `${CROSS_FOLDER}/exports.map`];
  // One translation unit also inlines across files, as link-time optimization does.
  writeUnity(source);
  writeFileSync(join(ROOT, versionScript), VERSION_SCRIPT);
  await inParallel(Object.entries(PREBUILDS), async ([path, target]) => {
    const output = join(ROOT, CROSS_FOLDER, path);
    mkdirSync(dirname(output), { recursive: true });
    await run(zig, [
      ...['c++', '-target', target, ...compilerArguments(), '-O3', '-fPIC', '-fvisibility=hidden', '-Wall', '-Wextra'],
      // zig turns -O3 into -O2 and keeps frame pointers, unless it is told otherwise.
      ...['-Xclang', '-O3', '-fomit-frame-pointer'],
      ...['-shared', '-s', '-Wl,-z,nodelete', '-Wl,--gc-sections', `-Wl,--version-script=${versionScript}`],
      // zig's runtime library would replace the C library's memcpy and memset with its own, which are far slower.
      '-rtlib=none',
      ...[source, '-o', output],
    ]);
  });
}
