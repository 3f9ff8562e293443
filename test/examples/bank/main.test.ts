import { execFile } from 'node:child_process';
import { fileURLToPath } from 'node:url';
import { promisify } from 'node:util';
import { expect, it } from 'vitest';

const main = fileURLToPath(new URL('../../../dist/examples/bank/main.js', import.meta.url));

it('conserves the money through its own kills', async () => {
  const { stdout } = await promisify(execFile)(process.execPath, [main], { env: {} });
  expect(stdout.match(/killed after/g)).toHaveLength(4);
  expect(new Set(stdout.match(/\d+(?= in the accounts)/g))).toEqual(new Set(['20000']));
  expect(stdout).toMatch(/audit: 5000 transfers.*\nThe money was conserved/);
});
