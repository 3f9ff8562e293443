import { fork } from 'node:child_process';
import { once } from 'node:events';
import { askAll, rate, totalOf } from '../harness/timing.js';

const IN_FLIGHT = 256;
const ACTORS = 256;
const CONNECTIONS = 8;
/** The peer's runs are this many times shorter, and so take about as long. */
const PEER_SHARE = 8;

/** `add` replies with the amount, and `stored` with the sum of all that was ever added. */
function measured(size, add, stored, close) {
  let expected = 0;
  const lap = () => {
    expected += totalOf(size);
    return askAll(add, size, IN_FLIGHT);
  };
  async function run() {
    const result = await rate(size, lap, totalOf(size));
    const total = await stored();
    if (total !== expected) throw new Error(`${total} is stored, not ${expected}`);
    return result;
  }
  return { run, close };
}

/** The asks all come from one node, which owns its share of the entities. */
async function clusterSide({ size, fixture }, nodes) {
  const { startCluster, Total } = await import('../sides/cluster.js');
  const { system, close } = await startCluster(fixture, nodes);
  const totals = Array.from({ length: ACTORS }, (_, key) => system.entity(Total, `${key}`));
  const stored = async () =>
    (await Promise.all(totals.map((total) => total.ask('get')))).reduce((a, b) => a + b);
  return measured(
    size,
    (message) => totals[message.id % ACTORS].ask('add', message),
    stored,
    close,
  );
}

async function inTransaction(pool, update) {
  const client = await pool.connect();
  try {
    await client.query('BEGIN');
    await client.query(update);
    await client.query('COMMIT');
  } finally {
    client.release();
  }
}

/** Each message is one prepared update of a row. */
async function pgSide({ size, fixture }, commit) {
  const { default: pg } = await import('pg');
  const pool = new pg.Pool({ connectionString: fixture, max: CONNECTIONS });
  const table = `totals_${process.pid}`;
  await pool.query(`CREATE TABLE ${table} (id integer PRIMARY KEY, total float8 NOT NULL);
    INSERT INTO ${table} SELECT generate_series(0, ${ACTORS - 1}), 0`);
  const text = `UPDATE ${table} SET total = total + $2 WHERE id = $1`;
  async function add({ id, amount }) {
    await commit(pool, { name: 'add', text, values: [id % ACTORS, amount] });
    return amount;
  }
  const stored = async () => (await pool.query(`SELECT sum(total) FROM ${table}`)).rows[0].sum;
  return measured(Math.ceil(size / PEER_SHARE), add, stored, () => pool.end());
}

export default {
  title: `cluster ask, ${IN_FLIGHT} in flight`,
  order: 150,
  unit: '/s',
  size: 16_384,
  warmUps: 3,
  targets: [
    { peer: 'pg', reach: 5, aim: 20 },
    { side: 'postlane, 2 nodes', peer: 'pg', reach: 5, aim: 20 },
    { peer: 'pg, autocommit' },
    { side: 'postlane, 2 nodes', peer: 'pg, autocommit' },
  ],

  async prepare() {
    const script = new URL('../../examples/cluster/postgres-process.js', import.meta.url);
    const server = fork(script, { execArgv: [] });
    const [url] = await Promise.race([once(server, 'message'), once(server, 'exit')]);
    if (typeof url !== 'string') throw new Error('PostgreSQL did not start. See the output above.');
    return { fixture: url, close: () => server.disconnect() };
  },

  sides: {
    postlane: (setting) => clusterSide(setting, 1),
    'postlane, 2 nodes': (setting) => clusterSide(setting, 2),

    pg: (setting) => pgSide(setting, inTransaction),
    // The least that a commit can be: one round trip, and no room for a mailbox or a receipt.
    'pg, autocommit': (setting) => pgSide(setting, (pool, update) => pool.query(update)),
  },
};
