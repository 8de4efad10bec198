// A user's project, into which qpair is installed.
import { copyFileSync, mkdtempSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, inject } from 'vitest';
import { runCommand } from '../support/child.js';

export const { tools: TOOLS, zig: ZIG, tarball: TARBALL, projects: PROJECTS } = inject('install');

/** A user's shell has none of the variables that `npm run` and vitest set, but for those that say how to download. */
const isInherited = (name) =>
  /^npm_config_(registry|cafile|.*proxy)$/.test(name) || !/^(npm_|NODE_(ENV|PATH)$)/.test(name);
const ENV = Object.fromEntries(Object.entries(process.env).filter(([name]) => isInherited(name)));
ENV.PATH = ENV.PATH.split(':')
  .filter((folder) => !/node_modules/.test(folder))
  .join(':');

export class UserProject {
  directory = mkdtempSync(join(PROJECTS, 'project-'));
  #env;

  constructor(env = {}) {
    this.#env = { ...ENV, ...env };
    this.write('package.json', '{ "name": "service", "version": "1.0.0", "private": true }');
    copyFileSync(new URL('exercise.js', import.meta.url), this.path('exercise.mjs'));
  }

  /** A project in which npm has installed the tarball. */
  static async withQpair() {
    const project = new UserProject();
    await project.succeed(['npm', 'install', TARBALL]);
    return project;
  }

  path(name) {
    return join(this.directory, name);
  }

  write(name, text) {
    writeFileSync(this.path(name), text);
  }

  run([command, ...args], env = {}) {
    return runCommand(command, args, { cwd: this.directory, env: { ...this.#env, ...env }, timeout: 0 });
  }

  async succeed(words, env) {
    const result = await this.run(words, env);
    expect(result.status, `${words.join(' ')}\n${result.stdout}${result.stderr}`).toBe(0);
    return result;
  }

  /** Runs exercise.js with the Node that `node` starts, and returns what it reports. */
  async exercise(node = ['node'], ...flags) {
    return JSON.parse((await this.succeed([...node, this.path('exercise.mjs'), ...flags])).stdout);
  }
}
