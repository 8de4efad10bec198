// How each package manager adds the tarball, starts Node and runs a package's command.
import { execFileSync } from 'node:child_process';
import { join } from 'node:path';
import { PROJECTS, TARBALL, TOOLS, UserProject } from './project.js';

const pnpm = (...program) => ({ add: [...program, 'add', TARBALL], node: ['node'], exec: [...program, 'exec'] });
const yarn = (...program) => ({ add: [...program, 'add', `qpair@file:${TARBALL}`], exec: [...program, 'run'] });
const YARN_4 = ['node', join(TOOLS, 'yarn-4/bin/yarn.js')];

export const MANAGERS = {
  npm: { add: ['npm', 'install', TARBALL], node: ['node'], exec: ['npx', '--no-install'] },
  'pnpm 10': pnpm('node', join(TOOLS, 'pnpm-10/bin/pnpm.cjs')),
  'pnpm 12': pnpm(join(TOOLS, 'pnpm-12/pnpm')),
  'Yarn 1': { ...yarn('node', join(TOOLS, 'yarn-1/bin/yarn.js')), node: ['node'] },
  'Yarn 4': { ...yarn(...YARN_4), node: ['node'] },
  // This is Yarn 4's default. It makes no node_modules, and only the Node that it starts finds the packages.
  'Yarn 4 PnP': { ...yarn(...YARN_4), node: [...YARN_4, 'node'] },
};

/** A new project, whose manager uses npm's registry and a cache that holds no earlier tarball. */
export function projectFor(name) {
  const registry = execFileSync('npm', ['config', 'get', 'registry'], { encoding: 'utf8' }).trim();
  const home = join(PROJECTS, name.replaceAll(' ', '-'));
  return new UserProject({
    XDG_CACHE_HOME: join(home, 'cache'),
    XDG_DATA_HOME: join(home, 'data'),
    ...(name === 'Yarn 1' && { YARN_REGISTRY: registry }),
    ...(name === 'Yarn 4' && { YARN_NODE_LINKER: 'node-modules' }),
    ...(name.startsWith('Yarn 4') && { YARN_NPM_REGISTRY_SERVER: registry, YARN_ENABLE_TELEMETRY: '0' }),
  });
}
