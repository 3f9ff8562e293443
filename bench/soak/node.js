// A node of the soak, in a process of its own. It exits when its parent lets go.
import { once } from 'node:events';
import { createSystem, fileStore } from '../harness/postlane.js';
import { actors } from './actors.js';

process.on('disconnect', () => process.exit());
const [{ node, directory, peers }] = await once(process, 'message');
const store = fileStore(directory);
const system = await createSystem({ workers: 0, logger: false, actors, node, store });
for (const url of peers) await system.connect(url);
process.on('message', async () => process.send(await system.stats()));
process.send({ url: system.url });
