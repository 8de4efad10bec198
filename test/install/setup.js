// Builds the tarball, and makes a folder for the projects that install it.
import { execFileSync } from 'node:child_process';
import { existsSync, mkdtempSync, rmSync } from 'node:fs';
import { join } from 'node:path';
import { ROOT } from '../support/child.js';

export function setup(project) {
  const tools = join(ROOT, 'out/tools');
  if (!existsSync(join(tools, 'node_modules'))) throw new Error(`${tools} is not complete; run .ci/install-tools`);
  const zig = process.env.ZIG ?? join(tools, 'conda-x64/bin/zig');
  const options = { cwd: ROOT, env: { ...process.env, ZIG: zig }, encoding: 'utf8', stdio: ['ignore', 'pipe', 2] };
  const tarball = execFileSync(process.execPath, ['scripts/package.js', 'out/install'], options).trim();
  // Within the clone, Node would find the packages that an install lacks. /tmp is often in memory, with no direct I/O.
  const projects = mkdtempSync('/var/tmp/qpair-install-');
  project.provide('install', { tools, zig, tarball, projects });
  return () => rmSync(projects, { recursive: true, force: true });
}
