import { defineConfig } from 'vitest/config';

// Node parses extra certificates at every start, which can cost more than all the rest of it, and the tests start Node
// hundreds of times. Only test/support/nodes.js reaches the network, and it puts them back.
if (process.env.NODE_EXTRA_CA_CERTS) process.env.QPAIR_EXTRA_CA_CERTS = process.env.NODE_EXTRA_CA_CERTS;
delete process.env.NODE_EXTRA_CA_CERTS;

// A failure in a child process or a worker also points at its line in lib/. That slows each start, so CI does without.
if (!process.env.CI) process.env.NODE_OPTIONS = `--enable-source-maps ${process.env.NODE_OPTIONS ?? ''}`;

export default defineConfig({
  server: { watch: { ignored: ['**/dist/**', '**/out/**', '**/prebuilds/**'] } },
  test: {
    include: ['test/**/*.test.js'],
    exclude: ['test/guest/**', 'test/install/**'],
    // Tests run the built package as it is, so that they share its modules with its workers.
    server: { deps: { external: [/\/dist\//, /\/out\/examples\//] } },
    globalSetup: ['test/support/build.js', 'test/support/scratch.js'],
    setupFiles: [
      'test/support/built.js',
      'test/support/properties.js',
      ...(process.env.NODE_V8_COVERAGE ? ['test/support/coverage.js'] : []),
    ],
    // No test imports the source itself, so vitest cannot tell which tests a change affects.
    forceRerunTriggers: ['**/{lib,examples}/**/*.ts', '**/*.{cc,h}'],
    pool: 'forks',
    maxWorkers: '100%',
    testTimeout: 60_000,
    hookTimeout: 60_000,
  },
});
