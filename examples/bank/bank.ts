// The process that gets killed. It keeps no note of how far it got: each time it starts, it orders
// every transfer again, and the ids make sure that none is carried out twice.
import { createSystem, fileStore } from 'postlane';
import { Account } from './account.ts';

/** What the bank tells its parent. */
export type News =
  { type: 'audit'; money: number; transfers: number } | { type: 'confirmed'; transfers: number };

const [directory, ...numbers] = process.argv.slice(2);
const [accountCount, transferCount] = numbers.map(Number);
const CLERKS = 32;

const system = await createSystem({ store: fileStore(directory), actors: [Account] });
const accounts = Array.from({ length: accountCount }, (_, i) => system.entity(Account, `${i}`));

const tell = (news: News): Promise<unknown> => new Promise((sent) => process.send?.(news, sent));

async function audit(): Promise<void> {
  const statements = () => Promise.all(accounts.map((account) => account.ask('statement')));
  // The first round waits for the stored transfers, and the second for the deposits they made.
  await statements();
  const total = { money: 0, transfers: 0 };
  for (const { balance, transfers } of await statements()) {
    total.money += balance;
    total.transfers += transfers;
  }
  await tell({ type: 'audit', ...total });
}

let ordered = 0;
let confirmed = 0;

async function clerk(): Promise<void> {
  while (ordered < transferCount) {
    const number = ordered++;
    const from = accounts[number % accountCount];
    const to = accounts[(number * 7 + (number >> 5)) % accountCount];
    await from.ask(
      'transfer',
      { to, amount: 1 + ((number * 37) % 200) },
      { id: `order-${number}` },
    );
    if (++confirmed % 100 === 0) tell({ type: 'confirmed', transfers: confirmed });
  }
}

await audit();
await Promise.all(Array.from({ length: CLERKS }, clerk));
await audit();
await system.shutdown();
process.disconnect();
