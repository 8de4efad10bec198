// Compiles the add-on: by cmake-js where there is CMake, else by the compiler alone.
import { copyFileSync, existsSync, mkdirSync, renameSync } from 'node:fs';
import { createRequire } from 'node:module';
import { availableParallelism } from 'node:os';
import { basename, dirname, join } from 'node:path';
import { inParallel, isInstalled, nativeFiles, ROOT, run } from './run.js';
import { writeUnity } from './unity.js';

const require = createRequire(import.meta.url);

/** What the tests' build adds to the add-on: the bus under the model of a VFIO controller. */
export const TEST_SOURCES = nativeFiles().filter((path) => path.startsWith('test/vfio/model/'));
export const TEST_ADDON_FOLDER = join(ROOT, 'out/test-add-on');

/** @typedef {'qpair' | 'qpair-test'} Target A target of CMakeLists.txt. */

const NODE_PREFIX = join(dirname(process.execPath), '..');

/**
 * Where the package in `directory` has the add-on that was built on this machine.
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
 * @param {Target} target
 * @param {string} destination
 */
export async function buildWithCMake(directory, settings, target, destination) {
  const options = Object.entries(settings).map(([name, value]) => `--CD${name}=${value}`);
  const args = [require.resolve('cmake-js/bin/cmake-js'), '-O', directory, '-l', 'warn', ...options];
  // Told where the headers are, cmake-js downloads nothing.
  const env = hasNodeHeaders() ? { npm_config_nodedir: NODE_PREFIX, ...process.env } : process.env;
  await run(process.execPath, [...args, 'configure'], { env, stdio: ['ignore', 'ignore', 2] });
  await run('cmake', ['--build', directory, '--target', target, '--parallel', String(availableParallelism())]);
  install(join(ROOT, directory, `Release/${target}.node`), destination);
}

/** The compiler's arguments for any source, as CMakeLists.txt and native/binding.gyp also state them. */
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

/**
 * The tests' build reuses the object of the shipped one, which must come first.
 * @param {Target} target
 * @param {string} destination
 */
async function buildWithCompiler(target, destination) {
  const added = target === 'qpair' ? [] : TEST_SOURCES.filter((path) => path.endsWith('.cc'));
  const compiler = process.env.CXX ?? 'c++';
  const flags = ['-O3', '-fPIC', '-fvisibility=hidden', '-pthread'];
  const objectOf = (/** @type {string} */ source) => `out/objects/${basename(source)}.o`;
  const unity = 'out/objects/unity.cc';
  writeUnity(unity);
  await inParallel(target === 'qpair' ? [unity] : added, (source) =>
    run(compiler, [...compilerArguments(), ...flags, '-c', source, '-o', objectOf(source)]),
  );
  const objects = [unity, ...added].map(objectOf);
  await run(compiler, [...flags, '-shared', '-Wl,-z,nodelete', ...objects, '-o', 'out/qpair.node']);
  install(join(ROOT, 'out/qpair.node'), destination);
}

/**
 * @param {Target} target
 * @param {string} folder Where its `prebuilds` folder goes.
 */
export async function buildAddon(target, folder) {
  const destination = prebuildIn(folder);
  if (isInstalled('cmake') && (isInstalled('ninja') || isInstalled('make'))) {
    await buildWithCMake('out/cmake', { QPAIR_LTO: process.env.QPAIR_LTO ?? 'ON' }, target, destination);
  } else {
    await buildWithCompiler(target, destination);
  }
}
