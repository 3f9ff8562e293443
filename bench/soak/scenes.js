// Each scene sets up what lives for the whole soak, and gives a function that plays it once.
// That function throws on a wrong answer, and resolves to the number of operations it made.
import { deepStrictEqual, ok, strictEqual } from 'node:assert';
import {
  distributed,
  fanIn,
  fanOut,
  inMemory,
  recoverable,
  waitFree,
} from '../harness/postlane.js';
import { Account, Agent, feed, Tally, Tree, WorkerAccount } from './actors.js';
import { NODES } from './world.js';

const range = (count) => Array.from({ length: count }, (_, n) => n);
const sumOfSquares = (count) => ((count - 1) * count * (2 * count - 1)) / 6;
const whole = (count) => ({ count, faults: 0, last: count - 1 });
const QUORUM = { algorithm: 'quorum', replicas: NODES };
/** Large enough that each store goes through its segments many times. */
const MEMO = 'm'.repeat(8000);

/** One Tally for each mailbox, fed at once by this thread and by an Agent in each of `from`. */
const streams =
  ({ place, mailboxes, from, count }) =>
  async ({ system }) => {
    const tallies = [];
    for (const mailbox of mailboxes) tallies.push(await system.spawn(Tally, { place, mailbox }));
    return async () => {
      const agents = await Promise.all(from.map((place) => system.spawn(Agent, { place })));
      for (const tally of tallies) {
        const seen = await Promise.all([
          feed({ tally, sender: 'main', count }).then(() => tally.ask('take', 'main')),
          ...agents.map((agent, sender) => agent.ask('feedAndTake', { tally, sender, count })),
        ]);
        for (const each of seen) deepStrictEqual(each, whole(count));
      }
      await Promise.all(agents.map((agent) => agent.stop()));
      return tallies.length * (agents.length + 1) * count;
    };
  };

/** Deposits 1 at a time under numbered ids, so that the right reply to each is its number. */
function depositor(account) {
  let seq = 0;
  const deposit = (n) =>
    account.ask('deposit', { amount: 1, memo: MEMO }, { id: { sender: 'soak', seq: n } });
  return {
    /** During a kill, waits for `mended` and then repeats, with the same ids, what was cut off. */
    async deposit(count, mended) {
      const numbers = range(count).map(() => ++seq);
      const results = await Promise.allSettled(numbers.map(deposit));
      await mended;
      for (const [index, { value, reason }] of results.entries()) {
        if (reason && !(mended && ['UNREACHABLE', 'SEQUENCE_GAP'].includes(reason.code))) {
          throw reason;
        }
        strictEqual(reason ? await deposit(numbers[index]) : value, numbers[index]);
      }
      strictEqual(await deposit(seq), seq, 'a repeated id gave another reply');
      strictEqual(await account.ask('balance'), seq);
    },
  };
}

const accountOn = (system, node, name) =>
  system.spawn(Account, { name, mailbox: recoverable(), place: { node } });

async function stored({ system }) {
  const depositors = [
    system.entity(Account, 'here'),
    system.entity(WorkerAccount, 'on a worker'),
    await accountOn(system, 'steady', 'remote'),
    await accountOn(system, 'victim', 'remote'),
  ].map(depositor);
  let opened = 0;
  const openAndDelete = async () => {
    const account = system.entity(opened % 2 ? Account : WorkerAccount, `brief ${opened++}`);
    strictEqual(await account.ask('deposit', { amount: 5 }, { id: { sender: 'soak', seq: 1 } }), 5);
    await account.delete();
  };
  return async () => {
    await Promise.all(depositors.map(({ deposit }) => deposit(500)));
    await Promise.all(range(100).map(openAndDelete));
    return 500 * depositors.length + 100;
  };
}

async function spawning({ system }) {
  const kinds = [
    { place: 'here' },
    { place: 'worker' },
    { place: 'worker', mailbox: waitFree({ laneBytes: 2 ** 16 }) },
    { place: { node: 'steady' } },
    { place: { node: 'steady' }, mailbox: distributed() },
    { place: { node: 'steady' }, mailbox: distributed(QUORUM) },
  ];
  let spawned = 0;
  const liveBriefly = async (options) => {
    const n = spawned++;
    // The queue of a named quorum actor outlasts it, by design.
    const name = options === kinds.at(-1) ? undefined : `agent ${n}`;
    const agent = await system.spawn(Agent, { ...options, name });
    strictEqual(await agent.ask('square', n), n * n);
    await agent.stop();
  };
  return async () => {
    const tree = await system.spawn(Tree, { args: 5 });
    strictEqual(await tree.ask('size'), 364);
    await tree.stop();
    for (const options of kinds) await Promise.all(range(20).map(() => liveBriefly(options)));
    return 364 + 20 * kinds.length;
  };
}

/** Squares numbers on `pool`, and calls `midway` with some of them in flight. */
async function squareAll(pool, count, midway) {
  let total = 0;
  let results = 0;
  for await (const square of fanOut(pool, 'square', range(count), { prefetch: 32 })) {
    total += square;
    if (++results === count >> 2) midway();
  }
  deepStrictEqual({ results, total }, { results: count, total: sumOfSquares(count) });
}

async function pipelines({ system }) {
  const count = 1000;
  const sum = system.entity(Account, 'squares');
  async function* deposits(squares) {
    for await (const amount of squares) yield { amount };
  }
  return async () => {
    for (const place of ['worker', { nodes: NODES }]) {
      const pool = await system.pool(Agent, { place });
      const squares = fanOut(pool, 'square', range(count), { prefetch: 32, ordered: true });
      await fanIn(deposits(squares), sum, 'deposit', { prefetch: 256 });
      strictEqual(await sum.ask('balance'), sumOfSquares(count));
      await Promise.all([sum.delete(), pool.stop()]);
    }
    return 2 * count;
  };
}

async function workerKill({ system, aimAtWorker }) {
  const count = 4000;
  const pool = await system.pool(Agent, { mailbox: waitFree() });
  const tally = await system.spawn(Tally, { place: { worker: 0 }, mailbox: waitFree() });
  const agent = await system.spawn(Agent, { place: { worker: 1 } });
  const depositors = range(4).map((key) => depositor(system.entity(WorkerAccount, `${key}`)));
  return async () => {
    const kill = await aimAtWorker();
    const { workerDeaths } = await system.stats();
    await agent.ask('feed', { tally, sender: 0, count: 1 });
    agent.tell('feed', { tally, sender: 0, first: 1, count: Infinity });
    let killed;
    const mended = squareAll(pool, count, () => {
      killed = kill();
    }).then(() => killed);
    await Promise.all([mended, ...depositors.map(({ deposit }) => deposit(50, mended))]);
    strictEqual((await system.stats()).workerDeaths, workerDeaths + 1);
    const seen = await tally.ask('take', 0);
    deepStrictEqual(seen, whole(seen.count));
    return 1;
  };
}

async function nodeKill({ system, replaceVictim }) {
  const count = 2000;
  const tally = await system.spawn(Tally, { place: { node: 'steady' }, mailbox: distributed() });
  const { deposit } = depositor(await accountOn(system, 'victim', 'interrupted'));
  const payer = system.entity(Account, 'payer');
  const payee = await accountOn(system, 'victim', 'payee');
  let paid = 0;
  return async () => {
    const sender = `victim ${paid}`;
    const pool = await system.pool(Agent, { place: { nodes: NODES } });
    await pool.members.at(-1).ask('feedForEver', { tally, sender });
    let interrupted;
    await squareAll(pool, count, () => {
      for (let i = 0; i < 100; i++, paid++) payer.tell('forward', { to: payee, amount: 1 });
      // The deposits are on their way when the node is killed.
      const mended = payer.ask('balance').then(replaceVictim);
      interrupted = deposit(100, mended);
      interrupted.catch(() => {});
    });
    await interrupted;
    let balance;
    do balance = await payee.ask('balance');
    while (balance < paid);
    strictEqual(balance, paid);
    const seen = await tally.ask('take', sender);
    ok(seen.count > 0);
    deepStrictEqual(seen, whole(seen.count));
    await pool.stop();
    return 1;
  };
}

const onWorkers = { place: { worker: 0 }, from: [{ worker: 1 }] };
const waitFrees = ['lanes', 'slotqueue', 'ltqueue'].map((algorithm) => waitFree({ algorithm }));

/** Scenes that leave every thread alive. Their operations are messages, or actors for `spawning`. */
export const WORK = {
  inMemory: streams({ ...onWorkers, mailboxes: [inMemory()], count: 20_000 }),
  waitFree: streams({ ...onWorkers, mailboxes: waitFrees, count: 5000 }),
  distributed: streams({
    place: { node: 'steady' },
    mailboxes: [{ algorithm: 'slotqueue' }, { algorithm: 'ltqueue' }, QUORUM].map(distributed),
    from: [{ worker: 0 }, { node: 'victim' }],
    count: 1000,
  }),
  recoverable: stored,
  spawning,
  pipelines,
};

/** Scenes whose one operation is a kill under load, and the recovery from it. */
export const KILLS = { 'worker kill': workerKill, 'node kill': nodeKill };
