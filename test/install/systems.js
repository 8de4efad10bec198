// The words that start a runtime of each processor and C library on this machine, from what .ci/install-tools fetched.
import { execFileSync } from 'node:child_process';
import { mkdirSync, mkdtempSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { PROJECTS, TOOLS, ZIG } from './project.js';

const PROCESSORS = {
  x64: { name: 'x86_64', glibcLoader: 'ld-linux-x86-64.so.2' },
  arm64: { name: 'aarch64', glibcLoader: 'ld-linux-aarch64.so.1' },
};

const gccLibraries = (arch) => join(TOOLS, `conda-${arch}/lib`);

/** Node's own build, on glibc 2.28. */
export function glibcNode(arch) {
  const { name, glibcLoader } = PROCESSORS[arch];
  const glibc = join(TOOLS, `conda-x64/${name}-conda-linux-gnu/sysroot/lib64`);
  return [
    ...(arch === 'x64' ? [] : ['qemu-aarch64']),
    ...[join(glibc, glibcLoader), '--library-path', `${glibc}:${gccLibraries(arch)}`],
    join(TOOLS, `node-${arch}/bin/node`),
  ];
}

/** The variables with which a program for musl can use GCC's libraries. */
function muslVariables(arch) {
  const { name, glibcLoader } = PROCESSORS[arch];
  // Those libraries ask for glibc's loader by name, so the shim takes that name.
  const folder = mkdtempSync(join(PROJECTS, 'shim-'));
  const shim = join(folder, glibcLoader);
  const source = fileURLToPath(new URL('musl-shim.c', import.meta.url));
  execFileSync(ZIG, ['cc', '-target', `${name}-linux-musl`, '-O3', '-s', '-shared', '-rtlib=none', source, '-o', shim]);
  return [`LD_LIBRARY_PATH=${folder}:${gccLibraries(arch)}`, `LD_PRELOAD=${shim}`];
}

/** pnpm's executable is Node with a script that loads dist/pnpm.mjs. Here, that runs the file that it is given. */
export function x64MuslNode() {
  const folder = join(TOOLS, 'node-x64-musl');
  mkdirSync(join(folder, 'dist'), { recursive: true });
  writeFileSync(join(folder, 'dist/pnpm.mjs'), 'import(process.argv[2]);\n');
  return ['env', ...muslVariables('x64'), join(folder, 'pnpm')];
}

export function arm64MuslBun() {
  const variables = muslVariables('arm64').flatMap((variable) => ['-E', variable]);
  return ['qemu-aarch64', '-L', join(TOOLS, 'musl-arm64'), ...variables, join(TOOLS, 'bun-arm64-musl/bin/bun')];
}
