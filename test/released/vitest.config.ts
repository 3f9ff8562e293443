import { defineConfig } from 'vitest/config';
import base from '../../vitest.config.ts';

export default defineConfig({
  test: {
    ...base.test,
    include: ['test/released/*.test.ts'],
    exclude: [],
    globalSetup: ['test/support/build.ts', 'test/released/setup.ts'],
    testTimeout: 120_000,
  },
});
