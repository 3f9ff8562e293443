import { pino } from 'pino';
import { createSystem, fileStore } from 'postlane';
import { actors } from './actors.js';

// A node in a process of its own, which lives no longer than the test that started it.
const logger = pino(
  { level: 'warn' },
  { write: (line) => process.send({ log: JSON.parse(line) }) },
);
const { peers = [], directory, ...node } = JSON.parse(process.argv[2]);
process.on('disconnect', () => process.exit(1));
const store = directory && fileStore(directory);
const system = await createSystem({ workers: 1, logger, actors, node, store });
system.events.subscribe(({ type, node, reason }) =>
  process.send({ event: { type, node, reason } }),
);
for (const url of peers) await system.connect(url);
process.send({ url: system.url });
