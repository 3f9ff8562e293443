// Moves money between accounts in a process that is killed again and again, and counts the money
// after each restart. Run it with: npx tsx examples/bank/main.ts [transfers] [kills]
import { fork } from 'node:child_process';
import { once } from 'node:events';
import { mkdtempSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { OPENING_BALANCE } from './account.ts';
import type { News } from './bank.ts';

const ACCOUNTS = 20;
const [TRANSFERS = 5_000, KILLS = 4] = process.argv.slice(2).map(Number);
const MONEY = ACCOUNTS * OPENING_BALANCE;

const bank = new URL(import.meta.url.replace(/main(\.\w+)$/, 'bank$1'));
const directory = mkdtempSync(join(tmpdir(), 'postlane-bank-'));
let isSound = true;
let carriedOut = 0;

/** Runs the bank, and kills it once it has confirmed `killAt` transfers. */
async function runBank(killAt: number): Promise<void> {
  const child = fork(bank, [directory, `${ACCOUNTS}`, `${TRANSFERS}`]);
  child.on('message', (news: News) => {
    if (news.type === 'audit') {
      console.log(`audit: ${news.transfers} transfers, ${news.money} in the accounts`);
      isSound &&= news.money === MONEY;
      carriedOut = news.transfers;
    } else if (news.transfers >= killAt && !child.killed) {
      child.kill('SIGKILL');
      console.log(`  killed after ${news.transfers} were confirmed`);
    }
  });
  const [code] = await once(child, 'close');
  isSound &&= child.killed || code === 0;
}

try {
  for (let kill = 1; kill <= KILLS; kill++) await runBank((kill * TRANSFERS) / (KILLS + 1));
  await runBank(Infinity);
} finally {
  rmSync(directory, { recursive: true, force: true });
}

isSound &&= carriedOut === TRANSFERS;
console.log(
  isSound ? 'The money was conserved, and each transfer ran once.' : 'The books are wrong.',
);
process.exitCode = isSound ? 0 : 1;
