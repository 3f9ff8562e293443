import { pino } from 'pino';
import { createSystem, defineActor, fileStore, recoverable } from 'postlane';
import { postgresStore } from 'postlane/postgres';
import { describe, expect, it, onTestFinished } from 'vitest';
import { temporaryDirectory } from '../../mailboxes/recoverable/directory.ts';
import { usePostgres } from '../../support/postgres.ts';
import { collect, range } from './systems.ts';
import { stepClock } from './wall-clock.ts';

const postgres = usePostgres();
const HOUR = 3_600_000;

const STORES = {
  'a file store'() {
    const directory = temporaryDirectory();
    return () => fileStore(directory);
  },
  PostgreSQL() {
    const schema = postgres.newSchema();
    return () => postgresStore(postgres.pool, { schema });
  },
};

/** Definitions of one name, with and without the handler `old`. */
function releases(name = 'Trolley') {
  const handled: string[] = [];
  const on = {
    ping: () => 'pong',
    note: (label: string) => void handled.push(label),
    quit(this: any) {
      this.stop();
    },
    set(this: any, how: string) {
      this[how](HOUR, 'old', how);
    },
  };
  const old = (label: string) => void handled.push(label);
  const define = (extra: object): any => defineActor({ name, on, ...extra });
  const With = define({ on: { ...on, old } });
  const Stuck = define({ on: { ...on, old }, started: on.quit });
  return { handled, With, Stuck, Without: define({}) };
}

describe.each(Object.entries(STORES))('on %s', (_, newStore) => {
  function opener() {
    const store = newStore();
    return async (...actors: any[]) => {
      const logs: any[] = [];
      const logger = pino({ level: 'warn' }, { write: (line) => logs.push(JSON.parse(line)) });
      const system: any = await createSystem({ store: store(), actors, logger, workers: 0 });
      onTestFinished(async () => void (await system.shutdown()));
      const said = (name: string) => logs.filter((line) => JSON.stringify(line).includes(name));
      return { system, said };
    };
  }

  it('each definition that is gone is reported once, without a read of its entities', async () => {
    const open = opener();
    const names = ['Kept', 'Late', 'Gone', 'Gone.', 'Gone0', 'Égaré', 'Long'];
    const definitions = names.map((name) => releases(name).With);
    const first = await open();
    for (const definition of definitions) {
      const key = (i: number) => `${i}/`.repeat(definition.name === 'Long' ? 300 : 1);
      await Promise.all(range(200).map((i) => first.system.entity(definition, key(i)).ask('ping')));
    }
    await first.system.shutdown();

    const { system, said } = await open(definitions[0]);
    system.entity(definitions[1], '0');
    await expect.poll(() => said('definition').length).toBeGreaterThan(0);
    const { counters } =
      system.constructor.stateOf(system).persistence.coordinator.context.writer.store;
    await system.shutdown();
    const reported = said('definition').map(({ definition }) => definition);
    expect(reported.toSorted()).toEqual(names.slice(2).toSorted());
    expect(counters.valuesRead).toBe(0);
    expect(counters.reads).toBeLessThan(10);
  });

  it('the timers of a definition that is gone are reported once, and fire when it is back', async () => {
    const open = opener();
    const { With, handled } = releases();
    const first = await open(With);
    await Promise.all(range(20).map((i) => first.system.entity(With, `${i}`).ask('set', 'after')));
    await first.system.shutdown();
    stepClock(2 * HOUR);
    const second = await open();
    await expect.poll(() => second.said('Trolley')).not.toEqual([]);
    await second.system.shutdown();
    expect(second.said('Trolley')).toHaveLength(1);
    await open(With);
    await expect.poll(() => handled.length).toBe(20);
  });

  it('timers whose handler is gone are reported once, and fire when it is back', async () => {
    const open = opener();
    const { With, Without, handled } = releases();
    const first = await open(With);
    for (const how of ['after', 'every']) await first.system.entity(With, 'a').ask('set', how);
    await first.system.shutdown();
    stepClock(2 * HOUR);
    const { system, said } = await open(Without);
    await expect.poll(() => said('"old"')).toMatchObject([{ definition: 'Trolley' }]);
    expect(await system.entity(Without, 'a').ask('ping')).toBe('pong');
    expect(await collect(system.failures())).toEqual([]);
    await system.shutdown();
    expect(said('Trolley')).toHaveLength(1);
    await open(With);
    await expect.poll(() => handled).toEqual(['after', 'every']);
  });

  it('mail whose handler is gone holds up no other, and is handled when it is back', async () => {
    const open = opener();
    const { With, Stuck, Without, handled } = releases();
    const first = await open(Stuck);
    const stuck = first.system.entity(Stuck, 'a');
    await stuck.send('old', 'one', { id: 'one' });
    await stuck.send('note', 'between');
    await stuck.send('old', 'two');
    await first.system.shutdown();

    const { system, said } = await open(Without);
    const ref = await system.spawn(Without, { name: 'a', mailbox: recoverable() });
    expect(await ref.ask('ping')).toBe('pong');
    expect(handled).toEqual(['between']);
    expect(await ref.outcome('one')).toEqual({ status: 'queued' });
    const again = ref.ask('old', 'one', { id: 'one' });
    await expect(again).rejects.toMatchObject({ code: 'UNKNOWN_MESSAGE' });
    await system.shutdown();
    expect(said('Trolley')).toMatchObject([{ definition: 'Trolley', message: 'old' }]);

    const back = (await open(With)).system.entity(With, 'a');
    await back.ask('ping');
    expect(handled).toEqual(['between', 'one', 'two']);
    expect(await back.outcome('one')).toMatchObject({ status: 'done' });
  });
});
