import { createSystem, defineActor } from 'postlane';
import { postgresStore } from 'postlane/postgres';
import { expect, it, onTestFinished } from 'vitest';
import { ShardRouter } from '../../../dist/runtime/cluster/shard-router.js';
import { locatorOf, requestFor } from '../../../dist/runtime/persistence/protocol.js';
import { usePostgres } from '../../support/postgres.ts';
import { range } from '../persistence/systems.ts';
import { stepClock } from '../persistence/wall-clock.ts';

const postgres = usePostgres();
const HOUR = 3_600_000;

it('a node that takes over overdue timers keeps within maxLoaded', { tags: ['long'] }, async () => {
  const [COUNT, maxLoaded] = [100, 16];
  const schema = postgres.newSchema();
  const fired: string[] = [];
  async function start(name: string, ring: (key: string) => unknown) {
    const seen = { loaded: 0, peak: 0 };
    const Reminder: any = defineActor({
      name: 'Reminder',
      state: (key: string) => key,
      started() {
        seen.peak = Math.max(seen.peak, ++seen.loaded);
      },
      stopped: () => void seen.loaded--,
      on: {
        set() {
          this.after(HOUR, 'ring');
        },
        async ring() {
          await ring(this.state);
        },
      },
    });
    const system: any = await createSystem({
      logger: false,
      actors: [Reminder],
      store: postgresStore(postgres.pool, { schema, maxLoaded }),
      node: { name, secret: 'only for tests', listen: { port: 0 } },
    });
    onTestFinished(async () => void (await system.shutdown()));
    return { system, Reminder, seen };
  }
  const a = await start('a', () => {});
  await Promise.all(range(COUNT).map((i) => a.system.entity(a.Reminder, `${i}`).ask('set')));
  const b = await start('b', (key) => fired.push(key));
  const handedOver = a.system.shutdown();
  stepClock(2 * HOUR);
  await handedOver;
  await expect.poll(() => new Set(fired).size).toBe(COUNT);
  expect(b.seen.peak).toBeLessThanOrEqual(maxLoaded * (1 + 1 / 8));
});

it('a call is given up by the database’s clock, and not by a step of the node’s', () => {
  const router = new ShardRouter({ destinationOf: () => undefined, hurry() {}, giveRoomBack() {} });
  const leases = range(128).map(() => ({ owner: undefined, epoch: 0, isFree: true }));
  const failures: any[] = [];
  router.surveyed({ members: [], leases, at: 0 });
  const caller = { resolve() {}, reject: (error: unknown) => void failures.push(error) };
  router.submit(requestFor('send', locatorOf('Log/a')), caller, -1);
  stepClock(13 * HOUR);
  router.surveyed({ members: [], leases, at: 1000 });
  expect(failures).toEqual([]);
  router.surveyed({ members: [], leases, at: 13 * HOUR });
  expect(failures).toMatchObject([{ code: 'UNREACHABLE' }]);
});
