import { setTimeout as sleep } from 'node:timers/promises';
import { defineActor, inMemory, PostlaneError, waitFree } from 'postlane';
import { describe, expect, it } from 'vitest';
import { homes, sharedSystem, testSystem, upTo } from '../support/system.ts';
import { Recorder } from './fixtures/actors.js';
import { hold } from './fixtures/latch.ts';

const useSystem = sharedSystem();

describe.each(homes)('an actor $where', ({ place, mailbox }) => {
  async function start(options = {}) {
    const setup = useSystem();
    const actor: any = await setup.system.spawn(Recorder, {
      place,
      mailbox,
      args: 'seed',
      ...options,
    });
    return { ...setup, actor };
  }

  it('is known to have stopped by a thread that gets its ref only afterwards', async () => {
    const { actor, system } = await start();
    const other: any = await system.spawn(Recorder, { place: { worker: 1 } });
    await actor.stop();
    await expect(other.ask('relay', { to: actor, name: 'echo' })).rejects.toMatchObject({
      code: 'ACTOR_STOPPED',
    });
  });

  it('has one ref on each thread, however the ref got there', async () => {
    const { actor, system } = await start();
    const other: any = await system.spawn(Recorder, { place: { worker: 1 } });
    expect(await actor.ask('self')).toBe(actor);
    expect(await other.ask('echo', actor)).toBe(actor);
    expect(await other.ask('same', [actor, actor])).toBe(true);
    expect(await other.ask('relay', { to: actor, name: 'echo', payload: 5 })).toBe(5);
  });

  it('spawns children anywhere, whose refs work at once, and stops them first', async () => {
    const { actor } = await start();
    const children = [];
    for (const shared of [false, true]) {
      for (const place of ['here', { worker: 0 }, { worker: 1 }]) {
        children.push(await actor.ask('child', { shared, place }));
      }
    }
    for (const child of children) expect(await child.ask('seen')).toEqual(['first']);
    await actor.stop();
    for (const child of children)
      await expect(child.ask('seen')).rejects.toMatchObject({ code: 'ACTOR_STOPPED' });
  });
});

describe('values', () => {
  it('pass by reference to an inMemory actor on the same thread, unless copyMessages is set', async () => {
    const payload = { list: [1] };
    for (const copyMessages of [false, true]) {
      const { system } = await testSystem({ copyMessages });
      const actor: any = await system.spawn(Recorder);
      actor.tell('note', payload);
      expect((await actor.ask('seen'))[0] === payload).toBe(!copyMessages);
      const reply = await actor.ask('seen');
      expect(reply === (await actor.ask('seen'))).toBe(!copyMessages);
    }
  });

  it('at the limits still fit the runtime’s own envelopes', async () => {
    const { system, eventsOf } = useSystem();
    const actor: any = await system.spawn(Recorder, { place: 'worker' });
    const payload = upTo(256).reduce((inner: unknown) => [inner], 0);
    actor.tell('quit');
    actor.tell('note', payload);
    await expect.poll(() => eventsOf('dead-letter')).toMatchObject([{ payload }]);
  });

  it('may not be refs of another system', async () => {
    const [one, two] = [useSystem(), await testSystem()];
    const actor: any = await one.system.spawn(Recorder, { place: 'worker' });
    const stranger = await two.system.spawn(Recorder);
    await expect(actor.ask('echo', stranger)).rejects.toThrow('another system');
  });
});

describe('room', () => {
  it('is limited in bytes too, across threads', { tags: ['long'] }, async () => {
    const { system } = useSystem();
    const actor: any = await system.spawn(Recorder, { place: 'worker' });
    const large = new Uint8Array(2 ** 24);
    for (const _ of upTo(4)) actor.tell('thread', large);
    expect(() => actor.tell('thread', large)).toThrow(/bytes of unhandled messages/);
    await actor.ask('thread', large);
  });

  it('is a waitFree lane, which a tell must fit', async () => {
    const { system } = useSystem();
    const actor: any = await system.spawn(Recorder, { mailbox: waitFree({ laneBytes: 1024 }) });
    expect(() => actor.tell('note', 'x'.repeat(2_000))).toThrow(/Use `send` or `ask`/);
  });

  it('that a slow actor has freed goes to a waiting send, however deep the mailbox', async () => {
    const { system } = useSystem();
    let isSlow = true;
    const Slow = defineActor({ name: 'Slow', on: { work: () => isSlow && sleep(10) } });
    const slow = await system.spawn(Slow, { mailbox: inMemory({ capacity: 100_000 }) });
    for (const _ of upTo(100_000)) slow.tell('work');
    await slow.send('work', undefined, { timeoutMs: 50 });
    await expect(slow.send('work')).resolves.toBeUndefined();
    isSlow = false;
  });

  it('of one actor does not hold up another on the same worker', async () => {
    const { system } = useSystem();
    const [slow, quick]: any[] = await Promise.all(
      upTo(2).map(() => system.spawn(Recorder, { place: { worker: 0 } })),
    );
    const { open } = await hold(slow);
    for (const n of upTo(90_000)) slow.tell('note', n);
    expect(await quick.ask('echo', 'through')).toBe('through');
    open();
    expect(await slow.ask('seen')).toHaveLength(90_000);
  });
});

describe('bad input', () => {
  it('is refused with the name of the option', async () => {
    const { system } = useSystem();
    const actor: any = await system.spawn(Recorder);
    const attempts: [() => unknown, RegExp][] = [
      [() => testSystem({ wokers: 2 }), /unknown option 'wokers'/],
      [() => testSystem({ workers: -1 }), /workers must be/],
      [() => inMemory({ capacity: 0 }), /capacity must be/],
      [() => waitFree({ laneBytes: 1000 }), /laneBytes must be a power of two/],
      [() => waitFree({ algorithm: 'fast' } as any), /algorithm must be/],
      [() => system.spawn(Recorder, { place: 'there' } as any), /place must be/],
      [() => system.spawn(Recorder, { place: { worker: 2 } }), /workers: 3/],
      [() => system.spawn(Recorder, { place: { node: 'b' } }), /`node` option/],
      [() => system.spawn(Recorder, { mailbox: waitFree } as any), /mailbox must be/],
      [() => system.spawn({ name: 'X' } as any), /not an actor definition/],
      [() => actor.ask('echo', 1, { timeout: 5 }), /unknown option 'timeout'/],
      [() => actor.ask('echo', 1, { timeoutMs: 2 ** 31 }), /timeoutMs must be/],
      [() => actor.tell({ type: 'add' }), /name must be a string/],
      [() => actor.send('echo', 1, { id: 'a' }), /recoverable/],
      [() => actor.outcome('a'), /recoverable/],
      [() => actor.delete(), /recoverable/],
      [() => defineActor({ name: 'X', on: { a: 1 } } as any), /on\.a must be a function/],
      [() => defineActor({ name: 'X', on: {}, readOnly: ['a'] }), /readOnly/],
      [
        () => defineActor({ name: 'X', on: {}, supervise: { onError: 'ignore' } } as any),
        /onError must be/,
      ],
      [
        () => defineActor({ name: 'X', on: {}, supervise: { backoff: { minMs: 5, maxMs: 1 } } }),
        /maxMs must be/,
      ],
    ];
    for (const [attempt, text] of attempts) {
      const error = await (async () => attempt())().catch((thrown) => thrown);
      expect(error).toBeInstanceOf(PostlaneError);
      expect((error as Error).message).toMatch(text);
    }
  });
});
