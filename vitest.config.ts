import { defineConfig } from 'vitest/config';
import { SlowFirst } from './test/support/sequencer.ts';

export default defineConfig({
  test: {
    include: ['test/**/*.test.ts'],
    // These need the npm registry, a browser or the git history, and have commands of their own.
    exclude: ['test/package/**', 'test/browser/**', 'test/released/**'],
    globalSetup: 'test/support/build.ts',
    // Node loads the build and its mutants itself, as it does for a user.
    server: { deps: { external: [/\/dist\//] } },
    execArgv: ['--expose-gc'],
    // Node reads this bundle at every start, and the tests start hundreds of processes.
    env: { NODE_EXTRA_CA_CERTS: '' },
    // One more than the cores, since many tests wait.
    maxWorkers: 3,
    maxConcurrency: 16,
    // Files share their process, which saves each a second. So a test must undo what it changes.
    isolate: false,
    restoreMocks: true,
    unstubEnvs: true,
    sequence: { sequencer: SlowFirst },
    tags: [
      { name: 'campaign', timeout: 240_000 },
      // Slow tests, which `npm test` leaves to `npm run test:long`.
      { name: 'long', timeout: 240_000 },
    ],
    provide: { campaignSize: 'short' },
    testTimeout: 60_000,
    hookTimeout: 60_000,
    expect: { requireAssertions: true, poll: { timeout: 20_000, interval: 5 } },
  },
});
