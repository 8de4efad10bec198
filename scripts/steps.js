// The steps of the build. Each runs only if its inputs have changed. They need only Node and a C++ compiler.
import { createHash } from 'node:crypto';
import { chmodSync, existsSync, mkdirSync, readdirSync, readFileSync, rmSync, statSync, writeFileSync } from 'node:fs';
import { dirname, join, relative } from 'node:path';
import { buildAddon, prebuildIn, TEST_ADDON_FOLDER, TEST_SOURCES } from './addon.js';
import { buildPrebuilds, CROSS_FOLDER, PREBUILDS } from './cross.js';
import { ROOT, run } from './run.js';
import { includeThirdParties } from './third-party.js';

/**
 * @typedef {object} Step
 * @property {string[]} inputs Files and folders.
 * @property {string} output A file that the step makes.
 * @property {() => Promise<void>} make
 */

/** @param {string[]} paths */
function remove(...paths) {
  for (const path of paths) rmSync(join(ROOT, path), { recursive: true, force: true });
}

/**
 * @param {string} project
 * @param {string} output A folder, which is emptied first so that a removed source leaves nothing behind.
 */
function compile(project, output) {
  remove(output);
  return run(process.execPath, ['node_modules/typescript/bin/tsc', '-p', project]);
}

const NATIVE_INPUTS = ['native', 'CMakeLists.txt', 'scripts/addon.js', 'scripts/unity.js'];

/** @type {Record<string, Step>} */
const STEPS = {
  library: {
    inputs: ['lib', 'tsconfig.json', 'package.json', 'scripts/third-party.js'],
    output: 'dist/index.js',
    async make() {
      await compile('tsconfig.json', 'dist');
      await includeThirdParties();
      // A package manager does this at install, but a link into a clone or an unpacked tarball needs it too.
      for (const name of ['main', 'qpair-fio']) chmodSync(`${ROOT}/dist/cli/${name}.js`, 0o755);
    },
  },
  'add-on': {
    inputs: NATIVE_INPUTS,
    output: relative(ROOT, prebuildIn(ROOT)),
    make: () => buildAddon('qpair', ROOT),
  },
  prebuilds: {
    inputs: [...NATIVE_INPUTS, 'scripts/cross.js'],
    output: join(CROSS_FOLDER, Object.keys(PREBUILDS)[0]),
    make() {
      remove(CROSS_FOLDER);
      return buildPrebuilds();
    },
  },
  'test-add-on': {
    inputs: [...NATIVE_INPUTS, ...TEST_SOURCES],
    output: relative(ROOT, prebuildIn(TEST_ADDON_FOLDER)),
    make: () => buildAddon('qpair-test', TEST_ADDON_FOLDER),
  },
  examples: {
    inputs: ['lib', 'examples', 'tsconfig.json'],
    output: 'out/examples/kv-store/main.js',
    make: () => compile('examples', 'out/examples'),
  },
  benchmarks: {
    inputs: ['lib', 'bench', 'examples', 'tsconfig.json'],
    output: 'out/bench/main.js',
    make: () => compile('bench', 'out/bench'),
  },
};

/** What the package ships. Off Linux it still installs, and says at its first use that it cannot run. */
export const PRODUCT = process.platform === 'linux' ? ['library', 'add-on'] : ['library'];

/** @param {string[]} paths Files and folders. */
function fingerprint(paths) {
  const hash = createHash('sha256');
  for (const path of paths) {
    const isFile = (/** @type {string} */ file) => statSync(join(ROOT, file)).isFile();
    const below = isFile(path) ? [] : readdirSync(join(ROOT, path), { recursive: true, encoding: 'utf8' });
    for (const file of [path, ...below.sort().map((name) => `${path}/${name}`)].filter(isFile)) {
      hash.update(`${file}\0`).update(readFileSync(join(ROOT, file)));
    }
  }
  return hash.digest('hex');
}

async function installDependencies() {
  const { devDependencies } = JSON.parse(readFileSync(join(ROOT, 'package.json'), 'utf8'));
  const names = Object.keys(devDependencies);
  if (names.every((name) => existsSync(join(ROOT, 'node_modules', name)))) return;
  console.error('Installing the dependencies...');
  // The flags that npm passes down when it packs or installs this package would make that do nothing here.
  const local = ['--include=dev', '--include=optional', '--no-global', '--no-dry-run'];
  await run('npm', ['ci', '--ignore-scripts', '--no-audit', '--no-fund', ...local]);
}

/**
 * Brings some steps up to date, in the order given. A failure ends the process.
 * @param {string[]} names
 */
export async function build(names) {
  const unknown = names.find((name) => !Object.hasOwn(STEPS, name));
  if (unknown !== undefined) {
    console.error(`there is no build step "${unknown}"; use ${Object.keys(STEPS).join(', ')}`);
    process.exit(2);
  }
  await installDependencies();
  for (const name of names) {
    const { inputs, output, make } = STEPS[name];
    const stamp = join(ROOT, 'out/stamps', name);
    const wanted = fingerprint(inputs);
    if (existsSync(join(ROOT, output)) && existsSync(stamp) && readFileSync(stamp, 'utf8') === wanted) continue;
    console.error(`Building the ${name}...`);
    rmSync(stamp, { force: true });
    await make();
    mkdirSync(dirname(stamp), { recursive: true });
    writeFileSync(stamp, wanted);
  }
}
