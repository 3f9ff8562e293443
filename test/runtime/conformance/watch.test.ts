import { distributed, inMemory, waitFree } from 'postlane';
import { describe, expect, it } from 'vitest';
import { upTo } from '../../support/system.ts';
import { startNode } from '../remote/nodes.ts';
import { type Fixture, onEveryPlacement, type Placement, placements } from './placements.ts';
import actors from './watch.actors.js';

/** A stored actor cannot watch. */
const watchers = placements.filter(({ mailbox }) => mailbox !== 'recoverable');

/** Where it is the way of the watch that counts, and not the watcher's mailbox. */
const plainWatchers = watchers.filter(({ mailbox }) => mailbox === 'inMemory');

const tiny = ({ mailbox }: Placement) =>
  mailbox === 'waitFree' ? { laneBytes: 128 } : { capacity: 2 };

async function expectHeard(boss: any, expected: unknown[], message?: string) {
  const heard = () => boss.ask('heard');
  await expect.poll(async () => (await heard()).length).toBeGreaterThanOrEqual(expected.length);
  expect(await heard(), message).toEqual(expected);
}

/** Runs `test` with a watcher at each placement, and a job for each at the one under test. */
function withEachWatcher(
  { spawn }: Fixture,
  test: (boss: any, job: any, where: string) => Promise<void>,
  { among = watchers, mailboxOf }: { among?: Placement[]; mailboxOf?: typeof tiny } = {},
) {
  return Promise.all(
    among.map(async (at) => {
      const [boss, job] = await Promise.all([
        spawn('Boss', { at, mailbox: mailboxOf?.(at) }),
        spawn('Job'),
      ]);
      await boss.ask('follow', job);
      await test(boss, job, `the watcher on ${at.name}`);
    }),
  );
}

onEveryPlacement(actors, ({ placement, shared }) => {
  const isStored = placement.mailbox === 'recoverable';

  it('tells a watcher of its end once, after its last messages and those of `stopped`', () =>
    withEachWatcher(shared(), async (boss, job, where) => {
      job.tell('finish', { boss, count: 20 });
      await expectHeard(boss, [...upTo(20), 'hook', 'stopped'], where);
    }));

  it('does so when its messages have to wait for room on the way', () =>
    withEachWatcher(
      shared(),
      async (boss, job, where) => {
        job.tell('finish', { boss, count: 8, waitsForRoom: true });
        await expectHeard(boss, [...upTo(8), 'hook', 'stopped'], where);
      },
      { mailboxOf: tiny },
    ));

  it('tells a watcher that has watched again of a failure, and not of a restart', () =>
    withEachWatcher(
      shared(),
      async (boss, job, where) => {
        await boss.ask('rewatch');
        job.tell('fail', 'restart');
        job.tell('fail', 'stop');
        await expectHeard(boss, ['failed'], where);
      },
      { among: plainWatchers },
    ));

  it('is not heard of after `unwatch`, though it had ended before', () => {
    const fixture = shared();
    return withEachWatcher(
      fixture,
      async (boss, _job, where) => {
        await boss.ask('stopAndUnwatch');
        const next = await fixture.spawn('Job');
        await boss.ask('follow', next);
        await next.stop();
        await expectHeard(boss, ['stopped'], where);
      },
      { among: plainWatchers },
    );
  });

  // A stored actor is still there after a stop, so a watch waits for the next.
  it.skipIf(isStored)('is heard of by one who begins to watch after its end', async () => {
    const { spawn } = shared();
    const job = await spawn('Job');
    await job.stop();
    await Promise.all(
      plainWatchers.map(async (at) => {
        const boss = await spawn('Boss', { at });
        await boss.ask('adopt', job);
        await expectHeard(boss, ['stopped'], at.name);
      }),
    );
  });

  it('cannot watch without a `terminated` hook', async () => {
    const deaf = await shared().spawn('Deaf');
    await expect(deaf.ask('follow', deaf)).rejects.toMatchObject({
      code: isStored ? 'NOT_ALLOWED' : 'BAD_DEFINITION',
    });
  });
});

describe('the news of an end comes after messages', () => {
  const [Boss, Job] = ['Boss', 'Job'].map((kind) =>
    actors.find(({ name }: any) => name === `${kind}-here`),
  );

  it('that take another way between three threads', async () => {
    const system = await startNode('a', {}, { workers: 2, actors });
    const spawn = (definition: unknown, worker: number, mailbox: unknown) =>
      system.spawn(definition, { place: { worker }, mailbox });
    // Larger than an inbox's lane, so that the message waits on the job's thread.
    for (const [bossMailbox, jobMailbox] of [
      [inMemory(), distributed()],
      [distributed(), inMemory()],
    ]) {
      const [boss, job] = await Promise.all([
        spawn(Boss, 0, bossMailbox),
        spawn(Job, 1, jobMailbox),
      ]);
      await boss.ask('follow', job);
      job.tell('finishLarge', { boss, bytes: 2 ** 23 });
      await expectHeard(boss, ['large', 'stopped']);
    }

    // The boss's thread may know that this job has ended before it first sees its ref.
    const [boss, job] = await Promise.all([spawn(Boss, 0, inMemory()), spawn(Job, 1, waitFree())]);
    job.tell('finish', { boss, count: 5_000, introduces: true });
    await expectHeard(boss, [...upTo(5_000), 'hook', 'stopped']);
  });

  it('that go by way of replicas', async () => {
    const replicas = ['a', 'b', 'c'];
    const [a, b, c] = await Promise.all(replicas.map((name) => startNode(name, {}, { actors })));
    await Promise.all([a.connect(b.url), a.connect(c.url), b.connect(c.url)]);
    for (const node of ['a', 'b']) {
      const boss = await a.spawn(Boss, { mailbox: distributed({ algorithm: 'quorum', replicas }) });
      const job = await a.spawn(Job, { place: { node } });
      await boss.ask('follow', job);
      job.tell('finish', { boss, count: 10 });
      await expectHeard(boss, [...upTo(10), 'hook', 'stopped']);
    }
  });
});
