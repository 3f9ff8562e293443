import { AsyncResource } from 'node:async_hooks';
import { randomBytes } from 'node:crypto';
import { once } from 'node:events';
import { stat } from 'node:fs';
import { createServer, get } from 'node:http';
import type { AddressInfo } from 'node:net';
import { setTimeout as sleep } from 'node:timers/promises';
import pg from 'pg';
import { defineActor, fileStore } from 'postlane';
import { describe, expect, it, onTestFinished } from 'vitest';
import { temporaryDirectory } from '../mailboxes/recoverable/directory.ts';
import { usePostgres } from '../support/postgres.ts';
import { gate, testSystem, upTo } from '../support/system.ts';

const postgres = usePostgres();

/** An application's pool. Its one connection calls back in the context of whoever opened it. */
function sharedConnection() {
  const pool = new pg.Pool({ connectionString: postgres.url, max: 1 });
  onTestFinished(() => pool.end());
  const inCallback = (work: () => unknown) =>
    new Promise((resolve) => pool.query('SELECT 1', () => resolve((async () => work())())));
  return { open: () => pool.query('SELECT 1'), inCallback };
}

/** Runs the function that its message names. A stored message could not hold one. */
function runner(tasks: Record<string, () => unknown>) {
  const run = (name: string) => tasks[name]();
  return defineActor({
    name: 'Runner',
    state: () => ({ notes: [] as string[] }),
    readOnly: ['read'],
    on: {
      run,
      read: run,
      note(text: string) {
        this.state.notes.push(text);
      },
      notes() {
        return this.state.notes;
      },
    },
  });
}

async function storedRunners() {
  const tasks: Record<string, () => unknown> = {};
  const Runner = runner(tasks);
  const { system } = await testSystem({ store: fileStore(temporaryDirectory()) });
  const [opener, other, audit] = ['opener', 'other', 'audit'].map((key) =>
    system.entity(Runner, key),
  );
  return { tasks, opener, other, audit };
}

describe('a connection that a stored turn opened', () => {
  it.each(['run', 'read'] as const)('ties no later caller to that turn of %s', async (handler) => {
    const { tasks, opener, other, audit } = await storedRunners();
    const { open, inCallback } = sharedConnection();
    const [opened, released] = [gate(), gate()];
    tasks.fail = async () => {
      await open();
      opened.open();
      await released;
      throw new Error('undone');
    };
    tasks.tell = () => inCallback(() => audit.tell('note', 'a turn'));
    const failed = expect(opener.ask(handler, 'fail')).rejects.toThrow('undone');
    await opened;
    await other.ask('run', 'tell');
    await inCallback(() => audit.tell('note', 'an outsider'));
    await inCallback(() => sleep(1).then(() => audit.send('note', 'after an await')));
    const expected = ['a turn', 'an outsider', 'after an await'];
    expect(await audit.ask('notes')).toEqual(expected);
    const asked = inCallback(() => {
      const notes = opener.ask('notes');
      released.open();
      return notes;
    });
    await failed;
    expect(await asked).toEqual([]);
    expect(await audit.ask('notes')).toEqual(expected);
  });

  it('leaves to the turn its awaits, its own timers and the callbacks it binds', async () => {
    const { tasks, opener, audit } = await storedRunners();
    const { inCallback } = sharedConnection();
    const requests = [(done: any) => stat('.', done), (done: any) => randomBytes(1, done)];
    let tells = 0;
    const tell = () => audit.tell('note', `tell ${++tells}`);
    tasks.fail = async () => {
      await inCallback(AsyncResource.bind(tell));
      tell();
      for (const schedule of [
        setTimeout,
        setImmediate,
        process.nextTick,
        queueMicrotask,
        ...requests,
      ]) {
        await new Promise((resolve) => schedule(() => resolve(tell())));
      }
      throw new Error('undone');
    };
    await expect(opener.ask('run', 'fail')).rejects.toThrow('undone');
    expect([tells, await audit.ask('notes')]).toEqual([8, []]);
  });
});

describe('during shutdown', () => {
  it('callbacks pass accepted work from stage to stage', async () => {
    const { system } = await testSystem();
    const { open, inCallback } = sharedConnection();
    await open();
    const arrived: number[] = [];
    const Stage = defineActor({
      name: 'Stage',
      state: (next: any) => ({ next }),
      on: {
        put(item: number) {
          return inCallback(() => this.state.next.tell('put', item));
        },
      },
    });
    let first: any = await system.spawn(
      defineActor({ name: 'Sink', on: { put: (item: number) => arrived.push(item) } }),
    );
    for (const _ of upTo(4)) first = await system.spawn(Stage, { args: first });
    for (const item of upTo(5)) first.tell('put', item);
    await system.shutdown();
    expect(arrived).toEqual(upTo(5));
  });

  it('an interval that outruns its actors is refused, and what it got in is handled', async () => {
    const { system } = await testSystem();
    let [sent, handled] = [0, 0];
    const Slow = defineActor({
      name: 'Slow',
      state: (next: any) => ({ next }),
      on: {
        async put() {
          await sleep(3);
          if (this.state.next) this.state.next.tell('put');
          else handled++;
        },
      },
    });
    const last = await system.spawn(Slow, { args: undefined });
    const pool = await system.pool(Slow, { args: last, place: 'here', size: 2 });
    const refused = new Promise((resolve) => {
      const interval = setInterval(() => {
        try {
          pool.tell('put');
          sent++;
        } catch (error) {
          clearInterval(interval);
          resolve(error);
        }
      }, 1);
    });
    await expect.poll(() => sent).toBeGreaterThan(5);
    await system.shutdown();
    expect(await refused).toMatchObject({ code: 'SYSTEM_STOPPED' });
    expect(handled).toBe(sent);
  });

  it('a callback that a turn waits for may send, and an HTTP request may not', async () => {
    const { system } = await testSystem();
    const { open, inCallback } = sharedConnection();
    await open();
    const tasks: Record<string, () => unknown> = {};
    const [sink, stage] = await Promise.all(upTo(2).map(() => system.spawn(runner(tasks))));
    const server = createServer(async (_request, response) => {
      await sleep(1);
      response.end(await sink.send('note', 'a request').catch(({ code }) => code));
    });
    await once(server.listen(0, '127.0.0.1'), 'listening');
    onTestFinished(() => void server.close());
    const { port } = server.address() as AddressInfo;
    tasks.work = async () => {
      await inCallback(() => sink.tell('note', 'a callback'));
      await inCallback(() => sleep(1).then(() => sink.send('note', 'after an await')));
      const [response] = await once(get({ host: '127.0.0.1', port, agent: false }), 'response');
      return [String(await response.toArray()), await sink.ask('notes')];
    };
    const worked = stage.ask('run', 'work');
    await system.shutdown();
    expect(await worked).toEqual(['SYSTEM_STOPPED', ['a callback', 'after an await']]);
  });
});
