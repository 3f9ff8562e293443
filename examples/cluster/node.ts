// One node of the bank. Any node answers for any account.

import { createServer } from 'node:http';
import type { AddressInfo } from 'node:net';
import { createSystem } from 'postlane';
import { postgresStore } from 'postlane/postgres';
import { Account } from './account.ts';

const { NODE_NAME = '', CLUSTER_SECRET = '', DATABASE_URL = '' } = process.env;

const system = await createSystem({
  actors: [Account],
  // A short lease keeps the demonstration short. The default is 10 s.
  store: postgresStore(DATABASE_URL, { leaseMs: 2_000 }),
  node: { name: NODE_NAME, secret: CLUSTER_SECRET, listen: { port: 0 } },
});

function serve({ pathname, searchParams }: URL): Promise<unknown> {
  const { account = '', to = '', amount, id } = Object.fromEntries(searchParams);
  const ref = system.entity(Account, account);
  if (pathname !== '/transfer') return ref.ask('statement');
  return ref.ask('transfer', { to: system.entity(Account, to), amount: Number(amount) }, { id });
}

const server = createServer(async (request, response) => {
  try {
    response.end(JSON.stringify(await serve(new URL(request.url ?? '/', 'http://bank'))));
  } catch (error) {
    response.writeHead(503).end(String(error));
  }
});
server.listen(0, '127.0.0.1', () => process.send?.((server.address() as AddressInfo).port));

process.once('disconnect', async () => {
  server.close();
  await system.shutdown();
});
