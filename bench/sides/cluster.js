import { fork } from 'node:child_process';
import { randomUUID } from 'node:crypto';
import { once } from 'node:events';
import { fileURLToPath } from 'node:url';
import { createSystem, defineActor, importBuilt } from '../harness/postlane.js';

const { postgresStore } = await importBuilt('runtime/cluster/index.js');

export const Total = defineActor({
  name: 'Total',
  module: import.meta.url,
  state: () => ({ total: 0 }),
  readOnly: ['get', 'pid'],
  on: {
    add(message) {
      this.state.total += message.amount;
      return message.amount;
    },
    get() {
      return this.state.total;
    },
    pid: () => process.pid,
  },
});

const join = ({ url, schema, secret }) =>
  createSystem({
    actors: [Total],
    logger: false,
    store: postgresStore(url, { schema }),
    node: { name: `${process.pid}`, secret, listen: { port: 0 } },
  });

/** A node here and the rest in processes of their own, once each of them owns entities. */
export async function startCluster(url, nodes) {
  const cluster = { url, schema: `nodes_${process.pid}`, secret: randomUUID() };
  const system = await join(cluster);
  const env = { ...process.env, CLUSTER: JSON.stringify(cluster) };
  const others = Array.from({ length: nodes - 1 }, () => fork(new URL(import.meta.url), { env }));
  const probes = Array.from({ length: 64 }, (_, key) => system.entity(Total, `probe ${key}`));
  const owners = async () => new Set(await Promise.all(probes.map((probe) => probe.ask('pid'))));
  while ((await owners()).size < nodes) {
    if (others.some((other) => !other.connected)) throw new Error('A node did not start.');
  }
  async function close() {
    for (const other of others) other.disconnect();
    await Promise.all([system.shutdown(), ...others.map((other) => once(other, 'exit'))]);
  }
  return { system, close };
}

if (process.argv[1] === fileURLToPath(import.meta.url)) {
  const joining = join(JSON.parse(process.env.CLUSTER));
  process.once('disconnect', async () => (await joining).shutdown());
}
