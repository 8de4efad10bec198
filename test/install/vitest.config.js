// The tests of the released tarball. They compile and download, so `npm test` leaves them out.
import { fileURLToPath } from 'node:url';
import { defineConfig } from 'vitest/config';

export default defineConfig({
  root: fileURLToPath(new URL('../..', import.meta.url)),
  test: {
    include: ['test/install/*.test.js'],
    globalSetup: ['test/install/setup.js'],
    pool: 'forks',
    maxWorkers: '100%',
    // CI runs most of them at idle priority, where they may wait minutes for a CPU. Its own time limit ends one that hangs.
    testTimeout: 0,
    hookTimeout: 0,
  },
});
