import { execFile } from 'node:child_process';
import { readdirSync, readFileSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { promisify } from 'node:util';
import { transform } from 'esbuild';
import { describe, expect, it } from 'vitest';
import { DEFAULTS, surveyMs } from '../../../dist/runtime/cluster/options.js';
import { campaign } from '../../support/campaign.ts';
import { faultyProxy } from '../../support/faulty-proxy.ts';
import { besideJoinedBuild } from '../../support/joined.ts';
import { mutant } from '../../support/mutant.ts';
import { databaseProxy, usePostgres } from '../../support/postgres.ts';
import { seeded } from '../../support/random.ts';
import * as fixtures from './actors.js';
import { account, type Build, log, type NodeProcess, newCluster, startHere } from './processes.ts';

const postgres = usePostgres();

it('takes over a dead node’s mail, timers and outboxes without being asked', async () => {
  const cluster = await newCluster(postgres);
  const wall = await faultyProxy();
  const [a, b] = await Promise.all([
    cluster.start('a'),
    cluster.start('b', { node: { url: wall.url } }),
  ]);
  await cluster.balanced('a', 'b');
  const [withMail, withTimer, withOutbox] = await cluster.logsOn('a', 3);
  // Node a cannot reach b, and b has no reason to dial a.
  const [witness] = await cluster.logsOn('b');
  await a.send(withMail, 'stallOn', 'a');
  await a.send(withMail, 'pass', { to: witness, items: ['mail'] });
  await a.ask(withTimer, 'watchFor', { node: 'a', to: witness });
  await a.ask(withOutbox, 'pass', { to: witness, items: ['outbox 1', 'outbox 2'] });
  const seen = async () => (await b.ask(witness, 'read')).items;
  expect(await seen()).toEqual([]);
  await a.kill();
  await cluster.expire('a');
  await expect.poll(seen).toHaveLength(4);
  expect((await seen()).sort()).toEqual(['mail', 'outbox 1', 'outbox 2', 'tick']);
});

describe('a call with no id, whose owner dies between its commit and its answer', () => {
  async function lastWords(build?: Build) {
    const cluster = await newCluster(postgres, {}, build);
    const proxy = await databaseProxy(postgres.url);
    const [a, b] = await Promise.all([cluster.start('a', { url: proxy.url }), cluster.start('b')]);
    await cluster.balanced('a', 'b');
    const [log] = await cluster.logsOn('a');
    await b.ask(log, 'add', 'first');
    proxy.onCommit = () => 'answer';
    const asked = b.ask(log, 'add', 'once');
    await expect.poll(() => proxy.dropped.answer).toBeGreaterThan(0);
    await a.kill();
    await cluster.expire('a');
    return [await asked, (await b.ask(log, 'read')).items];
  }

  it('gets its first reply from the next owner', async () => {
    expect(await lastWords()).toEqual([2, ['first', 'once']]);
  });

  it('is handled twice when the next owner does not read the receipts', {
    tags: ['long'],
  }, async () => {
    const find = /await this\.dedup\.adopt\([^;]*;/;
    const build = mutant({ file: 'runtime/cluster/shard-host.js', find, replace: '' });
    expect(await lastWords(build)).toEqual([3, ['first', 'once', 'once']]);
  });
});

describe('a command whose owner dies between its commit and its answer', () => {
  /** Node b makes the calls, and node a dies once it has committed what `isCommitted` looks for. */
  async function setUp() {
    const cluster = await newCluster(postgres);
    const proxy = await databaseProxy(postgres.url);
    const [a, b] = await Promise.all([
      cluster.start('a', { url: proxy.url }),
      startHere(cluster.store(), 'b'),
    ]);
    await cluster.balanced('a', 'b');
    const [{ $ref }] = await cluster.logsOn('a');
    async function acrossDeath<T>(calls: () => Promise<T>, isCommitted: string) {
      proxy.onCommit = () => 'answer';
      const answers = calls();
      await expect.poll(() => cluster.query(`SELECT WHERE ${isCommitted}`)).toHaveLength(1);
      await a.kill();
      await cluster.expire('a');
      return answers;
    }
    return { b, entity: b.entity((fixtures as any).Log, $ref[1]), acrossDeath };
  }
  /** Receipts, which are past the last shard, do not count. */
  const holds = (text: string) =>
    `EXISTS (SELECT FROM entries WHERE get_byte(id, 0) < 128 AND value LIKE '%${text}%')`;

  it('deletes once, and keeps what came after', { tags: ['long'] }, async () => {
    const { entity, acrossDeath } = await setUp();
    await entity.ask('add', 'before');
    const calls = async () => {
      const deleted = entity.delete();
      return Promise.all([deleted, entity.ask('add', 'after')]);
    };
    expect(await acrossDeath(calls, holds('after'))).toEqual([undefined, 1]);
    expect((await entity.ask('read')).items).toEqual(['after']);
  });

  it.each([
    ['resend', ['first', 'second']],
    ['discard', ['first']],
  ])('has the effect and the answer of one %s', { tags: ['long'] }, async (command, items) => {
    const { b, entity, acrossDeath } = await setUp();
    entity.tell('addSecond', 'second');
    await entity.ask('add', 'first');
    const { value: failure } = await b.failures(entity).next();
    expect(await acrossDeath(() => failure[command](), `NOT ${holds('too early')}`)).toBe(true);
    expect((await entity.ask('read')).items).toEqual(items);
    expect(await failure[command]()).toBe(false);
  });
});

it('gives a node that restarts under its name and address its shards at once', {
  tags: ['long'],
}, async () => {
  const cluster = await newCluster(postgres);
  const { url } = await faultyProxy();
  const first = await cluster.start('a', { node: { url } });
  await first.ask(log('key'), 'add', 'first');
  await first.kill();
  const second = await cluster.start('a', { node: { url } });
  expect(await second.ask(log('key'), 'add', 'second')).toBe(2);
});

it('leaves time, by default, to take over within 15 s', () => {
  // The lease runs out, and then the successor and the caller's node each take a look.
  expect(DEFAULTS.leaseMs + 2 * surveyMs(DEFAULTS)).toBeLessThanOrEqual(12_000);
});

campaign(
  'conserves money and applies each transfer once, through $faults',
  {
    short: { faults: ['takeover'] },
    long: { faults: ['takeover', 'outage', 'freeze', 'restart'] },
  },
  async ({ faults }) => {
    const random = seeded(6);
    const pick = <T>(items: T[]) => items[Math.floor(random() * items.length)];
    const cluster = await newCluster(postgres, { leaseMs: 1500, timeoutMs: 4000 });
    // Here leases run out when they will, which must do no harm.
    await cluster.query('DROP FUNCTION lengthen CASCADE');
    const database = await databaseProxy(postgres.url);
    const links = await Promise.all([0, 1, 2].map(() => faultyProxy()));
    async function start(index: number) {
      const { url } = links[index];
      const node = await cluster.start('abc'[index], {
        url: database.url,
        node: { url },
        hasThread: true,
      });
      links[index].retarget(`ws://127.0.0.1:${node.port}`);
      return node;
    }
    const nodes: NodeProcess[] = await Promise.all([0, 1, 2].map(start));
    await cluster.balanced('a', 'b', 'c');

    const accounts = Array.from({ length: 24 }, (_, i) => account(`account ${i}`));
    const certain: string[] = [];
    const doubtful: string[] = [];
    let count = 0;
    let isOpen = true;
    /** With an id it tries any node until one answers. Without, only the cluster tries again. */
    async function client(hasId: boolean) {
      while (isOpen) {
        const id = `transfer ${count++}`;
        const [from, to] = [pick(accounts), pick(accounts)];
        const transfer = { to, id, amount: 1 + Math.floor(random() * 20) };
        let reply: string | undefined;
        do {
          const node = pick(nodes.filter(({ isAlive }) => isAlive()));
          reply = await node.ask(from, 'transfer', transfer, hasId ? { id } : {}).catch((error) => {
            if (node.isAlive()) throw error;
          });
        } while (hasId && reply === undefined);
        (reply === id ? certain : doubtful).push(id);
      }
    }
    /** Node b is never killed, so what it sends without waiting must arrive whole and in order. */
    async function counter(key: number) {
      const sent: number[] = [];
      const add = () => nodes[1].send(log(`${key}`), 'add', sent.push(sent.length) - 1);
      while (isOpen) await Promise.all([add(), add(), add()]);
      expect((await nodes[1].ask(log(`${key}`), 'read')).items).toEqual(sent);
    }
    const clients = Promise.all([
      ...Array.from({ length: 16 }, (_, i) => client(i % 2 === 0)),
      ...Array.from({ length: 6 }, (_, i) => counter(i)),
    ]);
    function progress() {
      const goal = certain.length + 30;
      return Promise.race([clients, expect.poll(() => certain.length).toBeGreaterThan(goal)]);
    }

    database.onCommit = () => (random() < 0.1 ? pick(['request', 'answer'] as const) : undefined);
    for (const link of links) link.cutEvery(() => 2000 + Math.floor(random() * 20_000));
    const inflict = {
      async takeover() {
        await nodes[0].kill();
        await cluster.expire('a');
        await progress();
        nodes[0] = await start(0);
      },
      async outage() {
        await postgres.order('crash');
        await postgres.order('start');
      },
      async freeze() {
        nodes[1].freeze();
        const query = await postgres.session(cluster.schema);
        await expect.poll(() => query(`SELECT FROM members WHERE name = 'b'`)).toEqual([]);
        nodes[1].thaw();
      },
      async restart() {
        await nodes[2].kill();
        nodes[2] = await start(2);
      },
    };
    await progress();
    for (const fault of faults) {
      await inflict[fault]();
      await progress();
    }
    const cuts = () => links.reduce((sum, { cuts }) => sum + cuts, 0);
    await expect
      .poll(() => Math.min(database.dropped.request, database.dropped.answer, cuts()))
      .toBeGreaterThan(0);
    database.onCommit = undefined;
    for (const link of links) link.cutEvery();
    isOpen = false;
    await clients;

    const query = await postgres.session(cluster.schema);
    // Mail is in space 1 and outboxes in space 6.
    await expect
      .poll(() => query('SELECT FROM entries WHERE get_byte(id, 1) IN (1, 6)'))
      .toEqual([]);
    const books = await Promise.all(accounts.map((each) => nodes[0].ask(each, 'read')));
    const paid: string[] = books.flatMap(({ paid }) => paid).sort();
    expect(books.reduce((sum, { balance }) => sum + balance, 0)).toBe(1000 * accounts.length);
    expect(books.flatMap(({ received }) => received).sort()).toEqual(paid);
    expect(new Set(paid).size).toBe(paid.length);
    expect(paid.filter((id) => !doubtful.includes(id))).toEqual(certain.sort());
  },
);

it('runs the example, which checks its own books', { tags: ['long'] }, async () => {
  // Compiled once here, rather than by tsx in each of its four processes.
  const example = new URL('../../../examples/cluster/', import.meta.url);
  const scripts = ['postgres-process.js', 'postgres-programs.js'].map(
    (name) => new URL(name, example),
  );
  const directory = dirname(besideJoinedBuild(scripts[0], scripts[1]));
  for (const file of readdirSync(example).filter((name) => name.endsWith('.ts'))) {
    const source = readFileSync(new URL(file, example), 'utf8').replaceAll(`.ts'`, `.js'`);
    const { code } = await transform(source, { loader: 'ts' });
    writeFileSync(join(directory, file.replace(/ts$/, 'js')), code);
  }
  const { stdout } = await promisify(execFile)(process.execPath, [join(directory, 'main.js')]);
  expect(stdout).toMatch(/Killed node a.*hold 30000 of 30000/s);
});
