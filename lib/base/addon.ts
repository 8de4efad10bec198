// Finds and loads the add-on. Each way in which that fails has its own cure, and docs/install.md lists them.
import { existsSync, readFileSync } from 'node:fs';
import { createRequire } from 'node:module';
import { dirname, join, resolve } from 'node:path';
import { fileURLToPath } from 'node:url';
import { codeOf, DESCRIPTORS_CURE, errorOf, messageOf, QpairError } from './errors.js';
import type { Finding } from './finding.js';
import { checkRuntime } from './os/runtime.js';

const SYSTEM_NAMES: Partial<Record<NodeJS.Platform, string>> = { darwin: 'macOS', win32: 'Windows' };
const REINSTALL_CURE = 'install qpair again, and copy or deploy its folder whole';

/** The cures for a failed load, by the error's code or by the words of the C library's loader. The first match wins. */
const CURES: readonly (readonly [RegExp, string])[] = [
  [/ERR_DLOPEN_DISABLED/, 'run Node without --no-addons, and with --allow-addons if it has --permission'],
  [/ERR_ACCESS_DENIED/, "let Node read qpair's folder, with --allow-fs-read"],
  [/EMFILE|Too many open files|No file descriptors available/, DESCRIPTORS_CURE],
  [/EACCES|Permission denied/, "let this user read qpair's folder"],
  [/failed to map segment|Operation not permitted/, 'install qpair on a file system that is not mounted noexec'],
  [/invalid ELF header|file too short|Exec format error/, REINSTALL_CURE],
];

/** webpack and ncc define it in a bundle, where they also replace `createRequire`. */
declare const __webpack_require__: unknown;

let loaded: unknown;

function addonError(finding: Finding, options?: ErrorOptions): QpairError {
  return errorOf({ code: 'ERR_QPAIR_ADDON', ...finding }, undefined, options);
}

function bundledError(): QpairError {
  return addonError({
    cause: 'qpair was bundled into this program, away from its add-on',
    cure: 'mark "qpair" as external in the bundler, "qpair/fs" too, and deploy node_modules/qpair with the bundle',
  });
}

function compileCure(root: string): string {
  const script = join(root, 'native/compile.cjs');
  const quoted = /^[\w./@+-]+$/.test(script) ? script : `'${script.replaceAll("'", "'\\''")}'`;
  return `install a C++20 compiler, make and Python, and run: node ${quoted}`;
}

/**
 * The C library of this process. No package is asked, since one that is required while the process is out of
 * descriptors can never be required again.
 */
function libcFamily(): 'glibc' | 'musl' {
  try {
    // musl's file is ld-musl-ARCH.so.1 or libc.so, and glibc's always has a version in its name.
    return /\/(ld-musl-[^/\n]+|libc\.so)( \(deleted\))?$/m.test(readFileSync('/proc/self/maps', 'latin1'))
      ? 'musl'
      : 'glibc';
  } catch {
    // A report needs no file, but it is slow to make.
    const { header } = process.report.getReport() as { header: object };
    return 'glibcVersionRuntime' in header ? 'glibc' : 'musl';
  }
}

/** The add-on that was compiled on this machine if there is one, and else the prebuild for its C library. */
function findAddon(root: string, thisFile: string): string {
  const elsewhere = process.env.QPAIR_PREBUILD;
  const prebuilds = resolve(elsewhere || root, 'prebuilds');
  const platform = `linux-${process.arch}`;
  const compiled = join(prebuilds, platform, 'qpair.node');
  if (existsSync(compiled)) return compiled;

  if (!elsewhere && !existsSync(prebuilds)) {
    // A bundler gives a module either the bundle's path or the one that it had before it was deployed.
    if (!thisFile.endsWith('/dist/base/addon.js') || !existsSync(thisFile)) throw bundledError();
    throw addonError({ cause: `qpair's add-on is missing, as there is no ${prebuilds}`, cure: REINSTALL_CURE });
  }
  const libc = libcFamily();
  const prebuilt = join(prebuilds, platform, `qpair.${libc}.node`);
  if (existsSync(prebuilt)) return prebuilt;

  throw addonError(
    elsewhere
      ? { cause: `QPAIR_PREBUILD is ${elsewhere}, and there is no ${prebuilt}`, cure: 'unset QPAIR_PREBUILD' }
      : { cause: `qpair has no prebuilt add-on for ${platform} with ${libc}`, cure: compileCure(root) },
  );
}

function loadAddon(): unknown {
  checkRuntime();
  if (process.platform !== 'linux') {
    throw addonError({
      cause: `qpair runs only on Linux, and this is ${SYSTEM_NAMES[process.platform] ?? process.platform}`,
      cure: 'run the program in a Linux container or virtual machine',
    });
  }
  // A bundle in CommonJS has no import.meta.
  const url: string | undefined = import.meta.url;
  if (!url?.startsWith('file:') || typeof __webpack_require__ === 'function') throw bundledError();
  const thisFile = fileURLToPath(url);
  const root = join(dirname(thisFile), '../..');
  try {
    return createRequire(url)(findAddon(root, thisFile));
  } catch (error) {
    if (error instanceof QpairError) throw error;
    const [words] = messageOf(error).split('\n');
    // What is left is an add-on that does not fit this system, such as one that needs a newer C library.
    const cure = CURES.find(([pattern]) => pattern.test(`${codeOf(error)} ${words}`))?.[1] ?? compileCure(root);
    throw addonError({ cause: `qpair's add-on did not load (${words})`, cure }, { cause: error });
  }
}

/**
 * The add-on, loaded at first use. Each caller declares the `Part` of it that it needs, beside its own code.
 * Its functions throw plain errors with an `errno`: pass them through `explain`.
 * @throws ERR_QPAIR_ADDON if it does not load. The next call tries again.
 */
export function addon<Part>(): Part {
  loaded ??= loadAddon();
  return loaded as Part;
}
