import { spawnSync } from 'node:child_process';
import { expect, it } from 'vitest';

it('compiles what the type tests allow, and refuses each line they mark', () => {
  const { stdout, status } = spawnSync('npx tsc -p test/tsconfig.json', {
    shell: true,
    encoding: 'utf8',
  });
  expect(stdout).toBe('');
  expect(status).toBe(0);
});
