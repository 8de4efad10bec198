// Compiles the add-on of an installed package, for a system that no prebuild fits. Users run it by hand.
const { spawnSync } = require('node:child_process');
const { existsSync, mkdirSync, renameSync, rmSync } = require('node:fs');
const { dirname, join } = require('node:path');

/** @param {string} message */
function fail(message) {
  console.error(`qpair: ${message}`);
  process.exit(1);
}

if (process.platform !== 'linux') fail(`the add-on compiles only on Linux, and this is ${process.platform}`);

// Told where Node's headers are, node-gyp downloads nothing.
const prefix = join(dirname(process.execPath), '..');
const headers = existsSync(join(prefix, 'include/node/common.gypi')) ? { npm_config_nodedir: prefix } : {};

// npm comes with node-gyp, and puts it on the path of a command that it runs.
const { error, status } = spawnSync('npm', ['exec', '--call', 'cd "$QPAIR_SOURCES" && node-gyp rebuild'], {
  stdio: 'inherit',
  env: { JOBS: 'max', ...headers, ...process.env, QPAIR_SOURCES: __dirname },
});
if (error !== undefined) fail(`cannot run npm, which has node-gyp (${error.message}); install npm`);
if (status !== 0) fail(`the add-on did not compile; it needs a C++20 compiler, make, Python and Linux's headers`);

const destination = join(__dirname, `../prebuilds/linux-${process.arch}/qpair.node`);
mkdirSync(dirname(destination), { recursive: true });
renameSync(join(__dirname, 'build/Release/qpair.node'), destination);
rmSync(join(__dirname, 'build'), { recursive: true });
console.error(`qpair: compiled ${destination}`);
