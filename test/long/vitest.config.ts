import { readdirSync, readFileSync } from 'node:fs';
import { defineConfig } from 'vitest/config';
import base from '../../vitest.config.ts';

// The command's tags pick the tests. This only saves loading the files that have none.
const include = readdirSync('test', { recursive: true, encoding: 'utf8' })
  .map((path) => `test/${path}`)
  .filter((path) => path.endsWith('.test.ts'))
  .filter((path) =>
    /support\/campaign\.ts|\/placements\.ts|tags: \['long'\]/.test(readFileSync(path, 'utf8')),
  );

export default defineConfig({
  test: { ...base.test, include, provide: { campaignSize: 'long' } },
});
