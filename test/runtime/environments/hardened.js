// Uses every entry point. Its parent runs it under Node's hardening flags.
import assert from 'node:assert/strict';
import {
  createSystem,
  distributed,
  fanIn,
  fanOut,
  fileStore,
  MailboxFullError,
  waitFree,
} from 'postlane';
import { openInspector } from 'postlane/inspector';
import { postgresStore } from 'postlane/postgres';
import 'postlane/queues';
import { createTestSystem, memoryStore } from 'postlane/testing';
import { Echo } from './actors.js';

const [directory, url, schema] = process.argv.slice(2);
const secret = crypto.randomUUID();
const shared = { actors: [Echo], workers: 1 };
const a = await createSystem({
  ...shared,
  telemetry: true,
  store: fileStore(directory),
  node: { name: 'a', secret },
});
const b = await createSystem({ ...shared, node: { name: 'b', secret, listen: { port: 0 } } });
const c = await createSystem({ ...shared, logger: false, store: postgresStore(url, { schema }) });
const d = await createTestSystem({ store: memoryStore() });
await a.connect(b.url);
await openInspector(a);
a.events.subscribe(() => {}).unsubscribe();

const value = {
  // Each of these keys is also a frozen prototype's.
  ...JSON.parse('{ "constructor": 1, "toString": 2, "__proto__": 3 }'),
  builtIns: [new Map([[1, new Set([2])]]), new Date(0), /a/g, 2n ** 70n],
  binary: [new Uint8Array(2), new Float64Array(1), new ArrayBuffer(2), Buffer.from('ab')],
  errors: [new RangeError('a', { cause: new TypeError('b') }), new AggregateError([], 'c')],
};
const pool = await a.pool(Echo, { mailbox: waitFree() });
const refs = [
  pool.members[0],
  await a.spawn(Echo, { place: { node: 'b' } }),
  await a.spawn(Echo, { place: { node: 'b' }, mailbox: distributed() }),
  ...[a, c, d].map((system) => system.entity(Echo, 'key')),
];
for (const ref of refs) {
  assert.deepEqual(await ref.ask('echo', value), value);
  await assert.rejects(ref.ask('fail'), MailboxFullError);
  await assert.rejects(ref.ask('echo', new WeakMap()), /an instance of WeakMap/);
}
await fanIn(fanOut(pool, 'echo', [1, 2]), refs[3], 'keep');
await refs[0].ask('log');
await a.stats();
await Promise.all([a, b, c, d].map((system) => system.shutdown()));
