import { pino } from 'pino';
import { defineActor, inMemory, waitFree } from 'postlane';
import { describe, expect, it, onTestFinished, vi } from 'vitest';
import { campaign } from '../support/campaign.ts';
import { homes, runProgram, sharedSystem, testSystem, upTo } from '../support/system.ts';
import { Player, Recorder, Sender, Tally, Unexported } from './fixtures/actors.js';
import { Typed } from './fixtures/typed.ts';

const fixture = (name: string) => new URL(`./fixtures/${name}`, import.meta.url);

const shared = sharedSystem();

describe('a worker', () => {
  it('starts on first use, and actors go round the workers', async () => {
    const { system } = await testSystem({ workers: 3 });
    expect((await system.stats()).workers).toEqual([]);
    const actors: any[] = await Promise.all(
      upTo(2).map(() => system.spawn(Recorder, { place: 'worker' })),
    );
    expect(new Set(await Promise.all(actors.map((actor) => actor.ask('thread')))).size).toBe(2);
    expect(await system.stats()).toMatchObject({
      actors: 2,
      workers: [
        { worker: 0, actors: 1 },
        { worker: 1, actors: 1 },
      ],
    });
  });

  it('loads a TypeScript module under vitest', { tags: ['long'] }, async () => {
    const { system } = shared();
    expect(await (await system.spawn(Typed, { place: 'worker' })).ask('scale', 2)).toBe(24);
  });

  it('loads a TypeScript module under tsx', { tags: ['long'] }, async () => {
    expect((await runProgram(fixture('typed-main.ts'), [], ['--import', 'tsx'])).stdout).toBe(
      '24\n',
    );
  });

  it('makes spawn reject with what a module throws on import, or with the fix', async () => {
    const { system } = await testSystem();
    const spawn = (spec: object) =>
      system.spawn(defineActor({ name: 'X', on: {}, ...spec }), { place: { worker: 0 } });
    const error = await spawn({ module: fixture('throws-on-import.js').href }).catch(
      (thrown) => thrown,
    );
    expect(error).toBeInstanceOf(SyntaxError);
    expect(error.message).toBe('this module is broken');
    await expect(spawn({ module: fixture('absent.js').href })).rejects.toThrow(/absent\.js/);
    await expect(spawn({})).rejects.toThrow(/module: import\.meta\.url/);
    await expect(
      system.spawn(Unexported.definition.hidden, { place: { worker: 0 } }),
    ).rejects.toThrow(/exports no actor named "Hidden"/);
    expect((await system.stats()).actors).toBe(0);
  });

  it('says so when a module would call createSystem on import', async () => {
    expect((await runProgram(fixture('all-in-one.js'))).stdout).toMatch(
      /Move the definition into a module of its own/,
    );
  });

  it('logs through the system’s logger', async () => {
    const lines: any[] = [];
    const logger = pino({ level: 'warn' }, { write: (line) => lines.push(JSON.parse(line)) });
    const { system } = await testSystem({ logger });
    const actor: any = await system.spawn(Recorder, { place: { worker: 1 }, name: 'talker' });
    await actor.ask('log', '100%s sure');
    actor.tell('throw', 'unheard');
    await expect
      .poll(() => lines)
      .toMatchObject([
        {
          level: 40,
          actor: 'Recorder/talker',
          worker: 1,
          msg: '100%s sure',
          err: { type: 'TypeError' },
        },
        { level: 50, actor: 'Recorder/talker', message: 'throw', err: { message: 'unheard' } },
      ]);
  });

  it.each([inMemory(), waitFree()])(
    'sends to another with the main thread blocked, by $kind',
    async (mailbox) => {
      const { system } = shared();
      const from: any = await system.spawn(Recorder, { place: { worker: 0 } });
      const to: any = await system.spawn(Recorder, { place: { worker: 1 }, mailbox });
      const channel = new BroadcastChannel(to.address + mailbox.kind);
      const { receiveMessageOnPort } = await import('node:worker_threads');
      from.tell('relay', { to, name: 'hold', payload: channel.name });
      const deadline = Date.now() + 20_000;
      let heard: unknown;
      while (heard === undefined && Date.now() < deadline)
        heard = receiveMessageOnPort(channel as any);
      channel.postMessage('open');
      channel.close();
      expect(heard).toEqual({ message: 'held' });
    },
  );
});

describe('under load', () => {
  campaign(
    'eight senders each send %i messages to a mailbox of capacity 1',
    { short: 500, long: 100_000 },
    async (count) => {
      const { system } = shared();
      const to: any = await system.spawn(Tally, {
        place: { worker: 0 },
        mailbox: inMemory({ capacity: 1 }),
      });
      const places = ['here', { worker: 0 }, { worker: 1 }] as const;
      await Promise.all(
        upTo(8).map(async (sender) => {
          const actor: any = await system.spawn(Sender, { place: places[sender % 3] });
          await actor.ask('run', { to, sender, count }, { timeoutMs: Infinity });
        }),
      );
      expect(await to.ask('result')).toEqual({ next: new Array(8).fill(count), misplaced: 0 });
    },
  );

  it.each(['lanes', 'slotqueue', 'ltqueue'] as const)(
    'eight senders share the smallest lanes of a %s mailbox',
    async (algorithm) => {
      const { system } = shared();
      const to: any = await system.spawn(Tally, {
        place: { worker: 0 },
        mailbox: waitFree({ laneBytes: 64, algorithm }),
      });
      const places = ['here', { worker: 0 }, { worker: 1 }] as const;
      await Promise.all(
        upTo(8).map(async (sender) => {
          const actor: any = await system.spawn(Sender, { place: places[sender % 3] });
          await actor.ask('run', { to, sender, count: 1_500 });
        }),
      );
      expect(await to.ask('result')).toEqual({ next: new Array(8).fill(1_500), misplaced: 0 });
    },
  );

  it.each([
    ['here', 'here'],
    ['here', { worker: 0 }],
    [{ worker: 0 }, { worker: 0 }],
  ] as const)(
    'endless ping-pong between %o and %o starves neither timers nor I/O',
    async (...places) => {
      const { system } = shared();
      for (const mailbox of [inMemory(), waitFree()]) {
        const [a, b]: any[] = await Promise.all(
          places.map((place) => system.spawn(Player, { place, mailbox })),
        );
        a.tell('hit', b);
        for (const place of places) {
          expect(await (await system.spawn(Player, { place })).ask('breathe')).toBeGreaterThan(0);
        }
        expect(await a.ask('finish')).toBeGreaterThan(0);
      }
    },
  );

  it('an endless run of calls starves no timer, whether or not the actor lives', async () => {
    const { system } = shared();
    for (const { place, mailbox } of homes) {
      const actor: any = await system.spawn(Recorder, { place, mailbox });
      const ask = () => actor.ask('echo').catch(() => {});
      const send = () => actor.send('echo');
      for (const isStopped of [false, true]) {
        if (isStopped) await actor.stop();
        for (const call of [ask, send]) {
          let fired = false;
          setTimeout(() => {
            fired = true;
          }, 20);
          const deadline = Date.now() + 5_000;
          while (!fired && Date.now() < deadline) await call();
          expect(fired).toBe(true);
        }
      }
    }
  });

  it('a sender that keeps a deep mailbox full starves no timer, and loses nothing', async () => {
    const { system } = shared();
    const tally: any = await system.spawn(Tally);
    let fired = 0;
    const timer = setInterval(() => fired++, 1);
    let sent = 0;
    for (; fired < 5 && sent < 1e7; sent++) {
      try {
        tally.tell('take', [0, sent]);
      } catch {
        await tally.send('take', [0, sent]);
      }
    }
    clearInterval(timer);
    expect(sent).toBeLessThan(1e7);
    expect(await tally.ask('result')).toEqual({ next: [sent], misplaced: 0 });
  });

  it('carries on under fake timers', async () => {
    const { system } = await testSystem();
    const actor: any = await system.spawn(Recorder);
    vi.useFakeTimers();
    onTestFinished(() => void vi.useRealTimers());
    for (const n of upTo(30_000)) await actor.ask('echo', n);
    await actor.ask('tickEvery', 1_000);
    await vi.advanceTimersByTimeAsync(3_000);
    expect(await actor.ask('state')).toMatchObject({ ticks: 3 });
  });
});
