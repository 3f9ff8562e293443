// One of the child processes of `--nodes`.
import { once } from 'node:events';
import { createSystem } from 'postlane';
import { Tokenizer } from './actors.ts';
import type { Invitation } from './nodes.ts';

// However the main process ends, this one does not outlive it.
process.on('disconnect', () => process.exit());
const [{ name, secret, url }] = (await once(process, 'message')) as [Invitation];
const system = await createSystem({ actors: [Tokenizer], node: { name, secret }, logger: false });
await system.connect(url);
process.send?.('joined');
