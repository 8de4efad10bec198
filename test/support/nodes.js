import { existsSync } from 'node:fs';
import { join } from 'node:path';
import { ROOT, runCommand } from './child.js';

/** The path of a major version of Node, fetched from npm if need be; undefined if it cannot be had. */
export async function nodeOfVersion(major) {
  if (process.versions.node.startsWith(`${major}.`)) return process.execPath;
  const name = `node-${process.platform}-${process.arch}`;
  const prefix = join(ROOT, 'out/nodes', String(major));
  const binary = join(prefix, 'node_modules', name, 'bin/node');
  if (!existsSync(binary)) {
    const flags = ['--prefix', prefix, '--no-save', '--no-package-lock', '--ignore-scripts', '--no-audit', '--no-fund'];
    const env = { ...process.env, NODE_EXTRA_CA_CERTS: process.env.QPAIR_EXTRA_CA_CERTS };
    await runCommand('npm', ['install', ...flags, `${name}@${major}`], { timeout: 180_000, env });
  }
  return existsSync(binary) ? binary : undefined;
}
