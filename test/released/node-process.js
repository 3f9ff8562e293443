// A node of whichever version 'postlane' is here. It runs the functions that its parent sends.
import { once } from 'node:events';
import { createServer } from 'node:http';
import { runInThisContext } from 'node:vm';

const { name, url, directory, database, clockAheadMs = 0 } = JSON.parse(process.env.SETUP);
process.on('disconnect', () => process.exit(1));

// Before the package loads, since it may keep the function.
const { now } = Date;
Date.now = () => now() + clockAheadMs;

const postlane = await import('postlane');
const actors = await import('./actors.js');

async function openStore() {
  if (directory) return postlane.fileStore(directory);
  const { postgresStore } = await import('postlane/postgres');
  return postgresStore(database.url, database.options);
}

const server = createServer().listen(0, '127.0.0.1');
await once(server, 'listening');
const system = await postlane.createSystem({
  actors: Object.values(actors),
  workers: 1,
  logger: false,
  store: await openStore(),
  node: { name, url, secret: 'only for tests', listen: { server }, maxRedialMs: 100 },
});
const events = [];
system.events.subscribe((event) => events.push(event));

/** What each function is given. It may leave things in `kept` for a later one. */
const scope = { ...postlane, ...actors, system, events, kept: {} };

process.on('message', async ({ ticket, source, argument }) => {
  try {
    process.send({ ticket, value: await runInThisContext(`(${source})`)(scope, argument) });
  } catch (error) {
    process.send({ ticket, error: `On ${name}: ${error.code}: ${error.stack}` });
  }
});
const value = { port: server.address().port, entry: import.meta.resolve('postlane') };
process.send({ ticket: 0, value });
