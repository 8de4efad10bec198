// Compiles the add-on: by cmake-js where there is CMake, else by the compiler alone.
import { copyFileSync, existsSync, mkdirSync, renameSync } from 'node:fs';
import { createRequire } from 'node:module';
import { availableParallelism } from 'node:os';
import { dirname, join } from 'node:path';
import { inParallel, isInstalled, ROOT, run } from './run.js';

const require = createRequire(import.meta.url);

/** @type {string[]} */
export const SOURCES = require('../native/sources.cjs');
const NODE_PREFIX = join(dirname(process.execPath), '..');

/**
 * Where node-gyp-build looks for a prebuild of the package in `directory`.
 * @param {string} directory
 */
export function prebuildIn(directory) {
  return join(directory, 'prebuilds', `${process.platform}-${process.arch}`, 'qpair.node');
}

/**
 * Replaces the file whole, so that a running process keeps the one that it loaded.
 * @param {string} built
 * @param {string} destination
 */
function install(built, destination) {
  mkdirSync(dirname(destination), { recursive: true });
  copyFileSync(built, `${destination}.new`);
  renameSync(`${destination}.new`, destination);
}

function hasNodeHeaders() {
  return existsSync(join(NODE_PREFIX, 'include/node/node_api.h'));
}

/**
 * @param {string} directory The build directory.
 * @param {Record<string, string>} settings Options of CMakeLists.txt.
 * @param {string} destination
 */
export async function buildWithCMake(directory, settings, destination) {
  const options = Object.entries(settings).map(([name, value]) => `--CD${name}=${value}`);
  const args = [require.resolve('cmake-js/bin/cmake-js'), '-O', directory, '-l', 'warn', ...options];
  // Told where the headers are, cmake-js downloads nothing.
  const env = hasNodeHeaders() ? { npm_config_nodedir: NODE_PREFIX, ...process.env } : process.env;
  await run(process.execPath, [...args, 'configure'], { env, stdio: ['ignore', 'ignore', 2] });
  await run('cmake', ['--build', directory, '--parallel', String(availableParallelism())]);
  install(join(ROOT, directory, 'Release/qpair.node'), destination);
}

/** The compiler's arguments for any source, as CMakeLists.txt and binding.gyp also state them. */
export function compilerArguments() {
  if (!hasNodeHeaders()) {
    console.error(`Node's headers are not in ${NODE_PREFIX}/include/node; install them (libnode-dev on Debian)`);
    process.exit(1);
  }
  return [
    ...['-std=gnu++20', '-Inative', '-isystem', join(NODE_PREFIX, 'include/node')],
    ...['-isystem', dirname(require.resolve('node-addon-api'))],
    ...['-DNAPI_VERSION=8', '-DNAPI_CPP_EXCEPTIONS', '-DNODE_API_SWALLOW_UNTHROWABLE_EXCEPTIONS'],
  ];
}

/** @param {string} destination */
async function buildWithCompiler(destination) {
  const compiler = process.env.CXX ?? 'c++';
  const flags = ['-O3', '-fPIC', '-fvisibility=hidden', '-pthread'];
  const objectOf = (/** @type {string} */ source) => `out/objects/${source.replaceAll('/', '-')}.o`;
  mkdirSync(join(ROOT, 'out/objects'), { recursive: true });
  const compile = (/** @type {string[]} */ ...args) => run(compiler, [...compilerArguments(), ...flags, ...args]);
  // The compiler looks for a precompiled header beside the header itself.
  const header = 'out/objects/precompiled.h';
  copyFileSync(join(ROOT, 'native/binding/precompiled.h'), join(ROOT, header));
  await compile('-x', 'c++-header', header, '-o', `${header}.gch`);
  await inParallel(SOURCES, (source) => compile('-include', header, '-c', source, '-o', objectOf(source)));
  await run(compiler, [...flags, '-shared', '-Wl,-z,nodelete', ...SOURCES.map(objectOf), '-o', 'out/qpair.node']);
  install(join(ROOT, 'out/qpair.node'), destination);
}

export async function buildAddon() {
  const destination = prebuildIn(ROOT);
  if (isInstalled('cmake') && (isInstalled('ninja') || isInstalled('make'))) {
    await buildWithCMake('out/cmake', { QPAIR_LTO: process.env.QPAIR_LTO ?? 'ON' }, destination);
  } else {
    await buildWithCompiler(destination);
  }
}
