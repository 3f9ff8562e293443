// Three nodes and one database. Clients make transfers while one node is killed, and then the books
// are checked. Run it with `npx tsx examples/cluster/main.ts`. PostgreSQL must be installed.

import { type ChildProcess, fork } from 'node:child_process';
import { randomBytes, randomInt, randomUUID } from 'node:crypto';
import { once } from 'node:events';
import { setTimeout as sleep } from 'node:timers/promises';
import { OPENING_BALANCE } from './account.ts';
import { startLocalPostgres } from './local-postgres.ts';

const ACCOUNTS = Array.from({ length: 30 }, (_, i) => `account-${i}`);
const CLIENTS = 8;

const database = await startLocalPostgres();
const shared = { DATABASE_URL: database.url, CLUSTER_SECRET: randomBytes(32).toString('hex') };

async function startNode(name: string): Promise<{ child: ChildProcess; url: string }> {
  const env = { ...process.env, ...shared, NODE_NAME: name };
  const child = fork(new URL('./node.ts', import.meta.url), { env });
  const [port] = await Promise.race([once(child, 'message'), once(child, 'exit')]);
  if (!child.connected) throw new Error(`Node ${name} did not start.`);
  return { child, url: `http://127.0.0.1:${port}` };
}

const nodes = await Promise.all(['a', 'b', 'c'].map(startNode));
console.log('Nodes a, b and c are up.');

/** As a load balancer would: a request that fails goes to another node, unchanged. */
async function request<T>(path: string, fields: Record<string, string>): Promise<T> {
  for (;;) {
    const url = `${nodes[randomInt(nodes.length)].url}${path}?${new URLSearchParams(fields)}`;
    const answer = await fetch(url, { method: path === '/transfer' ? 'POST' : 'GET' })
      .then((response) => (response.ok ? response.json() : undefined))
      .catch(() => undefined);
    if (answer !== undefined) return answer as T;
    await sleep(10);
  }
}

let transfers = 0;
let longestMs = 0;
let isOpen = true;

async function client(): Promise<void> {
  while (isOpen) {
    const [account, to] = [0, 1].map(() => ACCOUNTS[randomInt(ACCOUNTS.length)]);
    const began = performance.now();
    // The id is what makes a repeated request harmless.
    await request('/transfer', { account, to, amount: `${randomInt(1, 50)}`, id: randomUUID() });
    longestMs = Math.max(longestMs, performance.now() - began);
    transfers++;
  }
}

async function afterMore(count: number): Promise<void> {
  for (const goal = transfers + count; transfers < goal; ) await sleep(10);
}

const clients = Array.from({ length: CLIENTS }, client);
await afterMore(100);
nodes[0].child.kill('SIGKILL');
console.log(`Killed node a after ${transfers} transfers. The clients keep going.`);
await afterMore(100);
isOpen = false;
await Promise.all(clients);
console.log(`Made ${transfers} transfers. The slowest took ${Math.round(longestMs)} ms.`);

async function audit(): Promise<{ balance: number; transfers: number }> {
  const total = { balance: 0, transfers: 0 };
  for (const account of ACCOUNTS) {
    const statement = await request<typeof total>('/statement', { account });
    total.balance += statement.balance;
    total.transfers += statement.transfers;
  }
  return total;
}

// The last deposits may still be on their way.
const expected = ACCOUNTS.length * OPENING_BALANCE;
let books = await audit();
for (let tries = 0; books.balance !== expected && tries < 100; tries++) {
  await sleep(100);
  books = await audit();
}
console.log(`The accounts recorded ${books.transfers}, and hold ${books.balance} of ${expected}.`);
process.exitCode = books.balance === expected && books.transfers === transfers ? 0 : 1;

for (const { child } of nodes.slice(1)) child.disconnect();
await Promise.all(nodes.slice(1).map(({ child }) => once(child, 'exit')));
await database.remove();
