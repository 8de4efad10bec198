// The tests run the built package, so vitest brings it up to date before each run, however it was started.
import { execFileSync } from 'node:child_process';
import { ROOT } from './child.js';

function build() {
  // The tests themselves run without the extra certificates, which an install may need.
  const env = { NODE_EXTRA_CA_CERTS: process.env.QPAIR_EXTRA_CA_CERTS, ...process.env };
  execFileSync(process.execPath, ['scripts/build.js', 'test-add-on', 'examples'], { cwd: ROOT, env, stdio: 'inherit' });
}

export function setup(project) {
  build();
  project.onTestsRerun(() => {
    try {
      build();
    } catch {
      // The compiler has said why. Watching goes on, and the tests run on what it made of the current source.
    }
  });
}
