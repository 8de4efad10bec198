import { existsSync, mkdirSync, mkdtempSync, renameSync, rmSync } from 'node:fs';
import { join } from 'node:path';
import { ROOT, runCommand } from './child.js';

const FOLDER = join(ROOT, 'out/packages');

/** The folder of one version of a package, fetched from npm if need be; undefined if it cannot be had. */
export async function installPackage(name, version) {
  const prefix = join(FOLDER, `${name.replace('/', '+')}@${version}`);
  if (!existsSync(prefix)) {
    mkdirSync(FOLDER, { recursive: true });
    // Two test files may want it at once, so it gets its name only when it is whole.
    const draft = mkdtempSync(`${prefix}-`);
    const flags = ['--prefix', draft, '--no-save', '--no-package-lock', '--ignore-scripts', '--no-audit', '--no-fund'];
    const env = { ...process.env, NODE_EXTRA_CA_CERTS: process.env.QPAIR_EXTRA_CA_CERTS };
    const { status } = await runCommand('npm', ['install', ...flags, `${name}@${version}`], { timeout: 180_000, env });
    if (status === 0 && !existsSync(prefix)) renameSync(draft, prefix);
    else rmSync(draft, { recursive: true, force: true });
  }
  return existsSync(prefix) ? join(prefix, 'node_modules', name) : undefined;
}
