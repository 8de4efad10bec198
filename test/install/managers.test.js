import { readFileSync } from 'node:fs';
import { expect, test } from 'vitest';
import { MANAGERS, projectFor } from './managers.js';
import { TARBALL, UserProject } from './project.js';

/** Plug'n'Play says this once a project has any package that is an ES module. */
const OF_ANY_ES_MODULE = ['ESM support for PnP', 'Done with warnings'].map((text) => expect.stringContaining(text));

test.each(Object.keys(MANAGERS))('%s installs it with no warning about qpair, and it works', async (name) => {
  const { add, node, exec } = MANAGERS[name];
  const project = projectFor(name);
  const { stdout, stderr } = await project.succeed(add);
  const lines = (stdout + stderr).split('\n');
  // Yarn 4 numbers its messages, and YN0000, YN0013 and YN0085 only tell of its progress.
  const warnings = lines.filter((line) => /warn|ignored|gyp|YN(?!0000|0013|0085)\d{4}/i.test(line));
  expect(warnings).toEqual(name === 'Yarn 4 PnP' ? OF_ANY_ES_MODULE : []);
  expect((await project.exercise(node)).addon).toBe('prebuilds/linux-x64/qpair.glibc.node');

  await project.succeed([...exec, 'qpair', 'bench', 'null:', '--rw=read', '--size=1m', '--html=page.html']);
  expect(readFileSync(project.path('page.html'), 'utf8')).toContain('<svg');
});

test('an install has no other package', async () => {
  const { stdout } = await (await UserProject.withQpair()).succeed(['npm', 'query', ':root *']);
  expect(JSON.parse(stdout).map(({ name }) => name)).toEqual(['qpair']);
});

// npm's --os flag applies only to an optional dependency, which it leaves out if the manifest refuses that system.
test.each([
  ['darwin', 'macOS'],
  ['win32', 'Windows'],
])('npm installs it for %s, where open() explains', async (platform, name) => {
  const project = new UserProject();
  await project.succeed(['npm', 'install', `--os=${platform}`, '--save-optional', TARBALL]);
  const source = `
    Object.defineProperty(process, 'platform', { value: '${platform}' });
    const { open } = await import('qpair');
    await open('package.json').catch((error) => console.log(error.reason));`;
  const { stdout } = await project.succeed(['node', '--input-type=module', '--eval', source]);
  expect(stdout).toBe(`qpair runs only on Linux, and this is ${name}\n`);
});
