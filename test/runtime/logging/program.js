// Logs and prints from both threads, to outputs that its parent has closed or does not read.
import { once } from 'node:events';
import { createWriteStream, openSync } from 'node:fs';
import { createRequire } from 'node:module';
import { createSystem } from 'postlane';
import { Talker } from './actors.js';

const mode = process.argv[2];
const require = createRequire(import.meta.url);
const options = { workers: 1 };
if (mode === 'own stderr') options.logger = require('pino')(process.stderr);
if (mode === 'own file') {
  const readOnly = openSync(process.argv[1], 'r');
  options.logger = require('pino')(createWriteStream('', { fd: readOnly }));
}
const system = await createSystem(options);
const here = await system.spawn(Talker);
const there = await system.spawn(Talker, { place: 'worker' });
if (mode === 'unread') {
  await here.ask('flood', { count: 40 });
  process.send(process.stderr.writableLength);
  await once(process, 'message');
} else if (mode === 'quiet') {
  console.log(Object.keys(require.cache).filter((path) => /[\\/](pino|rxjs)[\\/]/.test(path)));
} else {
  for (let i = 0; i < 3; i++) {
    here.tell('fail');
    await there.ask('use', 'errors');
    await there.ask('print');
  }
}
await system.shutdown({ timeoutMs: 600_000 });
process.disconnect?.();
