// The tests run the built package, so vitest brings it up to date before each run, however it was started.
import { spawnSync } from 'node:child_process';
import { ROOT } from './child.js';

export function setup(project) {
  const build = () => {
    // The tests themselves run without the extra certificates, which an install may need.
    const env = { NODE_EXTRA_CA_CERTS: process.env.QPAIR_EXTRA_CA_CERTS, ...process.env };
    const args = ['scripts/build.js', 'test-add-on', 'examples'];
    const isBuilt = spawnSync(process.execPath, args, { cwd: ROOT, env, stdio: 'inherit' }).status === 0;
    // The compiler has said why it failed. A watch goes on, and built.js fails its tests until the source is mended.
    if (!isBuilt && !project.vitest.config.watch) process.exit(1);
    project.provide('isBuilt', isBuilt);
  };
  build();
  project.onTestsRerun(build);
}
