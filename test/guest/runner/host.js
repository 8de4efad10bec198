// What the guest needs of the machine that runs it. The guest sees this machine's files, so its tools are here too.
import { execFile, spawnSync } from 'node:child_process';
import { promisify } from 'node:util';

const PACKAGES = [
  'qemu-system-x86',
  'busybox-static',
  'cpio',
  'kmod',
  'xz-utils',
  'e2fsprogs',
  'xfsprogs',
  'fio',
  'nvme-cli',
];

export const PATH = `${process.env.PATH}:/usr/sbin:/sbin`;

/** A fault in the call or the machine, which needs no stack trace. */
export class SetupError extends Error {}

/** Runs a program to its end, and returns what it printed. */
export async function output(program, args, { input, ...options } = {}) {
  const running = promisify(execFile)(program, args, { env: { ...process.env, PATH }, ...options });
  if (input !== undefined) running.child.stdin.end(input);
  try {
    return (await running).stdout;
  } catch (error) {
    throw new SetupError(error.message, { cause: error });
  }
}

function isInstalled(name) {
  return /^Status: .* installed$/m.test(spawnSync('dpkg-query', ['--status', name], { encoding: 'utf8' }).stdout);
}

export function installPackages() {
  if (process.arch !== 'x64' || spawnSync('apt-get', ['--version']).status !== 0) {
    throw new SetupError('the guest needs Debian 12 or later on x86-64; a container of it will do');
  }
  const missing = PACKAGES.filter((name) => !isInstalled(name));
  if (missing.length === 0) return;
  console.error(`Installing ${missing.join(', ')}`);
  const apt = ['env', 'DEBIAN_FRONTEND=noninteractive', 'apt-get', '-qq', '-o', 'DPkg::Lock::Timeout=120'];
  const [program, ...prefix] = process.getuid() === 0 ? apt : ['sudo', ...apt];
  const run = (...args) => spawnSync(program, [...prefix, ...args], { stdio: ['inherit', 'ignore', 'inherit'] }).status;
  // An unrelated source that is down fails the update, and need not stop the installation.
  run('update');
  if (run('install', '-y', '--no-install-recommends', ...missing) !== 0) {
    throw new SetupError(`could not install what the guest needs; as root, run: apt-get install ${missing.join(' ')}`);
  }
}
