import { execFile } from 'node:child_process';
import { fileURLToPath } from 'node:url';
import { promisify } from 'node:util';
import { expect } from 'vitest';
import { campaign } from '../../support/campaign.ts';

const main = fileURLToPath(new URL('../../../dist/examples/bank/main.js', import.meta.url));

campaign(
  'conserves the money through its own kills ($kills)',
  {
    short: { args: ['600', '1'], transfers: 600, kills: 1 },
    long: { args: [], transfers: 5000, kills: 4 },
  },
  async ({ args, transfers, kills }) => {
    const { stdout } = await promisify(execFile)(process.execPath, [main, ...args], { env: {} });
    expect(stdout.match(/killed after/g)).toHaveLength(kills);
    expect(new Set(stdout.match(/\d+(?= in the accounts)/g))).toEqual(new Set(['20000']));
    expect(stdout).toMatch(new RegExp(`audit: ${transfers} transfers.*\nThe money was conserved`));
  },
);
