import { defineConfig } from 'vitest/config';

export default defineConfig({
  test: {
    include: ['test/**/*.test.ts'],
    // These need the npm registry or a browser, and have commands of their own.
    exclude: ['test/package/**', 'test/browser/**'],
    globalSetup: 'test/support/build.ts',
    // Node loads the build and its mutants itself, as it does for a user.
    server: { deps: { external: [/\/dist\//] } },
    execArgv: ['--expose-gc'],
    // Node reads this bundle at every start, and the tests start hundreds of processes.
    env: { NODE_EXTRA_CA_CERTS: '' },
    maxWorkers: 2,
    testTimeout: 60_000,
    hookTimeout: 60_000,
    expect: { requireAssertions: true, poll: { timeout: 20_000, interval: 5 } },
  },
});
