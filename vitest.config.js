import { defineConfig } from 'vitest/config';

// Node parses extra certificates at every start, which can cost more than all the rest of it, and the tests start Node
// hundreds of times. Only test/support/nodes.js reaches the network, and it puts them back.
if (process.env.NODE_EXTRA_CA_CERTS) process.env.QPAIR_EXTRA_CA_CERTS = process.env.NODE_EXTRA_CA_CERTS;
delete process.env.NODE_EXTRA_CA_CERTS;

export default defineConfig({
  test: {
    include: ['test/**/*.test.js'],
    exclude: ['test/guest/**'],
    // Tests run the built package as it is, so that they share its modules with its workers.
    server: { deps: { external: [/\/dist\//] } },
    globalSetup: 'test/support/scratch.js',
    pool: 'forks',
    maxWorkers: '100%',
    testTimeout: 60_000,
    hookTimeout: 60_000,
  },
});
