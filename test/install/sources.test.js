// The builds that `npm test` does not make: by the compiler alone, and by node-gyp.
import { mkdirSync, rmSync, symlinkSync } from 'node:fs';
import { dirname } from 'node:path';
import { expect, test } from 'vitest';
import { ROOT } from '../support/child.js';
import { MANAGERS, projectFor } from './managers.js';
import { UserProject } from './project.js';

const COMPILED = 'prebuilds/linux-x64/qpair.node';

test.concurrent('an install from git needs only a compiler', async () => {
  const project = new UserProject();
  mkdirSync(project.path('broken'));
  for (const tool of ['cmake', 'zig', 'python3']) symlinkSync('/bin/false', project.path(`broken/${tool}`));
  const path = `${project.path('broken')}:${dirname(process.execPath)}:/usr/bin:/bin`;
  await project.succeed(['npm', 'install', `git+file://${ROOT}`], { PATH: path });
  expect((await project.exercise()).addon).toBe(COMPILED);
});

// Plug'n'Play's layout is the hardest: the package is in no node_modules, and the command runs without Yarn's resolver.
test.concurrent('where no prebuild fits, the command in the error compiles one', async () => {
  const { add, node, exec } = MANAGERS['Yarn 4 PnP'];
  const project = projectFor('Yarn 4 PnP');
  await project.succeed(add);
  const { stdout: prebuild } = await project.succeed(['find', '.', '-path', '*/linux-x64/qpair.glibc.node']);
  rmSync(project.path(prebuild.trim()));

  const { stderr } = await project.run([...exec, 'qpair', 'bench', 'null:', '--rw=read', '--size=1m']);
  expect(stderr).toContain('no prebuilt add-on for linux-x64 with glibc');
  await project.succeed(['sh', '-c', /run: (.*)/.exec(stderr)[1]]);
  expect((await project.exercise(node)).addon).toBe(COMPILED);
});
