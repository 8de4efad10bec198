// Puts into dist/ what the package carries of other packages, so that users need not install them, and their licences.
import { copyFileSync, existsSync, mkdirSync, readdirSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { createRequire } from 'node:module';
import { join } from 'node:path';
import { ROOT } from './run.js';

const DIST = join(ROOT, 'dist');
const NODE_ADDON_API = join(ROOT, 'node_modules/node-addon-api');

/**
 * Replaces a compiled module with a bundle of all that it imports.
 * @param {string} file
 * @returns {Promise<string[]>} The folders of the packages whose code is in the bundle.
 */
async function bundle(file) {
  // It may not have been installed yet when this script was loaded.
  const { build } = await import('rolldown');
  const { output } = await build({
    cwd: ROOT,
    input: file,
    platform: 'node',
    // linkedom uses canvas if it is installed, which no chart needs.
    external: ['canvas'],
    output: { file, format: 'esm', comments: false },
    onLog(level, log, report) {
      // d3 has import cycles. Any other warning, such as an import that was not found, fails the build.
      if (log.code !== 'CIRCULAR_DEPENDENCY') report(level === 'warn' ? 'error' : level, log);
    },
  });
  // The types name packages that users lack, and the map is that of the module which was replaced.
  rmSync(file.replace(/\.js$/, '.d.ts'));
  rmSync(`${file}.map`);
  return output[0].moduleIds.flatMap((id) => /^.*node_modules[\\/](@[^\\/]+[\\/])?[^\\/]+/.exec(id)?.[0] ?? []);
}

/** The headers that a user needs to compile the add-on. As a dependency, they would have Yarn install node-gyp too. */
function copyHeaders() {
  mkdirSync(join(DIST, 'include'));
  for (const name of readdirSync(NODE_ADDON_API).filter((each) => each.endsWith('.h'))) {
    copyFileSync(join(NODE_ADDON_API, name), join(DIST, 'include', name));
  }
}

/** @param {string} folder A package's. */
function manifestOf(folder) {
  return JSON.parse(readFileSync(join(folder, 'package.json'), 'utf8'));
}

/**
 * Adds all that some packages depend on. A package may come with its dependencies inlined, where no bundler sees them.
 * @param {string[]} folders
 */
function withDependencies(folders) {
  const all = new Set(folders);
  for (const folder of all) {
    for (const name of Object.keys(manifestOf(folder).dependencies ?? {})) {
      const places = createRequire(join(folder, 'package.json')).resolve.paths(`${name}/`) ?? [];
      const found = places.map((place) => join(place, name)).find(existsSync);
      if (found === undefined) throw new Error(`${folder} needs ${name}, which is not installed; run "npm ci"`);
      all.add(found);
    }
  }
  return [...all];
}

/** @param {string} folder A package's. */
function noticeOf(folder) {
  const { name, version, license } = manifestOf(folder);
  const files = readdirSync(folder).filter((file) => /^(licen[cs]e|notice|copying)/i.test(file));
  if (files.length === 0) throw new Error(`${name} has no licence file in ${folder}; do not bundle it without one`);
  const texts = files.map((file) => readFileSync(join(folder, file), 'utf8').trim());
  return `===== ${name} ${version} (${license}) =====\n\n${texts.join('\n\n')}\n`;
}

/** Each module of lib/ that is named `*.bundle.ts` is bundled. tsc must have just run. */
export async function includeThirdParties() {
  const files = readdirSync(DIST, { recursive: true, encoding: 'utf8' }).filter((file) => file.endsWith('.bundle.js'));
  const bundled = await Promise.all(files.map((file) => bundle(join(DIST, file))));
  copyHeaders();
  const notices = [...new Set(withDependencies([NODE_ADDON_API, ...bundled.flat()]).map(noticeOf))].sort();
  const heading =
    'These packages are bundled into qpair, or are dependencies of one that is. Each has its own licence.\n';
  writeFileSync(join(DIST, 'THIRD-PARTY-LICENSES.txt'), [heading, ...notices].join('\n'));
}
