import { setTimeout as sleep } from 'node:timers/promises';
import { pino } from 'pino';
import { defineActor, fileStore, waitFree } from 'postlane';
import { describe, expect, it } from 'vitest';
import { temporaryDirectory } from '../mailboxes/recoverable/directory.ts';
import { gate, runProgram, testSystem, upTo } from '../support/system.ts';
import { Player, Recorder } from './fixtures/actors.js';
import { hold } from './fixtures/latch.ts';

describe('shutdown', () => {
  it('lets Node exit unaided, with all that the workers printed', async () => {
    const { stdout, stderr } = await runProgram(
      new URL('./fixtures/exits-main.js', import.meta.url),
    );
    expect({ stdout, stderr }).toEqual({ stdout: 'bye\n'.repeat(12), stderr: '' });
  });

  it('drains work that is still moving between threads', async () => {
    const { system, eventsOf } = await testSystem();
    const seen: number[] = [];
    const Sink = defineActor({
      name: 'Sink',
      on: { note: (n: number) => sleep(1).then(() => seen.push(n)) },
    });
    const to = await system.spawn(Sink);
    const second = await system.spawn(Recorder, { place: { worker: 1 }, mailbox: waitFree() });
    const first: any = await system.spawn(Recorder, { place: { worker: 0 } });
    for (const n of upTo(50))
      first.tell('relay', { to: second, name: 'noteTo', payload: { to, values: [n] } });
    expect(await system.shutdown()).toEqual({ unfinished: [] });
    expect(seen).toEqual(upTo(50));
    expect(eventsOf('dead-letter')).toEqual([]);
  });

  it('refuses new outside work, completes events, and can be called again', async () => {
    const { system } = await testSystem();
    const actor: any = await system.spawn(Recorder, { place: 'worker' });
    const completed = new Promise((complete) =>
      system.events.subscribe({ complete: () => complete(true) }),
    );
    const first = system.shutdown();
    expect(() => actor.tell('note')).toThrow(/shutdown has begun/);
    await expect(system.spawn(Recorder)).rejects.toMatchObject({ code: 'SYSTEM_STOPPED' });
    await system[Symbol.asyncDispose]();
    await first;
    await expect(actor.ask('seen')).rejects.toMatchObject({
      code: 'SYSTEM_STOPPED',
      delivery: 'not-sent',
    });
    await actor.stop();
    expect(await system.stats()).toMatchObject({ actors: 0 });
    expect(await completed).toBe(true);
  });

  it('refuses outsiders while async turns go on sending', async () => {
    const { system } = await testSystem();
    const Slow = defineActor({
      name: 'Slow',
      on: {
        async hop(left: number) {
          await sleep(2);
          hops++;
          if (left > 0) slow.tell('hop', left - 1);
        },
      },
    });
    let hops = 0;
    const slow: any = await system.spawn(Slow);
    slow.tell('hop', 20);
    await sleep(1);
    const done = system.shutdown();
    let accepted = 0;
    const refusal = await (async () => {
      for (; ; accepted++) await slow.send('hop', 0).then(() => sleep(1));
    })().catch((error) => error);
    expect(refusal).toMatchObject({ code: 'SYSTEM_STOPPED' });
    expect(await done).toEqual({ unfinished: [] });
    expect(hops).toBe(21 + accepted);
  });

  it('stops children and actors of one kind from last to first, and runs no `terminated`', async () => {
    const { system, eventsOf } = await testSystem();
    const heard: unknown[] = [];
    const Stage = defineActor({
      name: 'Stage',
      state: (next: any) => ({ next, items: [] as unknown[] }),
      async stopped() {
        await sleep(1);
        for (const item of this.state.items) this.state.next.tell('put', item);
      },
      on: {
        put(item: unknown) {
          this.state.items.push(item);
        },
      },
    });
    const Parent = defineActor({
      name: 'Parent',
      started() {
        const first = upTo(5).reduce((args) => this.spawn(Stage, { args }), this.self as any);
        this.watch(first);
        first.tell('put', 'item');
      },
      terminated: () => heard.push('terminated'),
      on: { put: (item: unknown) => heard.push(item) },
    });
    await system.spawn(Parent);
    expect(await system.shutdown()).toEqual({ unfinished: [] });
    expect([heard, eventsOf('dead-letter')]).toEqual([['item'], []]);
  });

  it('stops stored actors once, and keeps for the next start what they tell each other', async () => {
    const directory = temporaryDirectory();
    const log: string[] = [];
    const open = async () =>
      (await testSystem({ actors: [Twin], store: fileStore(directory) })).system;
    const Twin: any = defineActor({
      name: 'Twin',
      state: (key: string) => ({ other: key === 'a' ? 'b' : 'a' }),
      stopped() {
        log.push('stopped');
        system.entity<any>(Twin, this.state.other).tell('bye');
      },
      on: { hello() {}, bye: () => void log.push('bye') },
    });
    let system = await open();
    await system.spawn(Recorder);
    await Promise.all(['a', 'b'].map((key) => system.entity<any>(Twin, key).ask('hello')));
    await system.shutdown();
    expect(log.splice(0)).toEqual(['stopped', 'stopped']);
    system = await open();
    await expect.poll(() => log).toEqual(['bye', 'bye']);
  });

  it('lets `stopped` hooks wait side by side, even for one that comes later', async () => {
    const { system } = await testSystem();
    const allBegun = gate();
    let begun = 0;
    const stopped = () => (++begun === 4 ? allBegun.open() : allBegun);
    for (const name of ['A', 'A', 'B', 'B'])
      await system.spawn(defineActor({ name, stopped, on: {} }));
    expect(await system.shutdown({ timeoutMs: 2_000 })).toEqual({ unfinished: [] });
  });

  it('meets its deadline with an actor in for (;;), names it, and stops the others properly', async () => {
    const lines: any[] = [];
    const logger = pino({ level: 'warn' }, { write: (line) => lines.push(JSON.parse(line)) });
    const { system } = await testSystem({ logger });
    let stopped = false;
    await system.spawn(defineActor({ name: 'Tidy', stopped: () => (stopped = true), on: {} }));
    const stuck: any = await system.spawn(Recorder, { place: 'worker', name: 'stuck' });
    const asked = stuck.ask('spin').catch((error: unknown) => error);
    const began = performance.now();
    expect(await system.shutdown({ timeoutMs: 1_000 })).toEqual({ unfinished: ['Recorder/stuck'] });
    // The other deadlines that could have ended it are 10 and 30 seconds.
    expect(performance.now() - began).toBeLessThan(5_000);
    expect(await asked).toMatchObject({ code: 'SYSTEM_STOPPED', delivery: 'unknown' });
    expect(stopped).toBe(true);
    expect(lines).toMatchObject([{ unfinished: ['Recorder/stuck'], running: ['Recorder/stuck'] }]);
  });

  it('names an actor on the main thread whose turn never ends', async () => {
    const { system } = await testSystem();
    const { outcome } = await hold(await system.spawn(Recorder, { name: 'held' }));
    expect(await system.shutdown({ timeoutMs: 50 })).toEqual({ unfinished: ['Recorder/held'] });
    expect(await outcome).toMatchObject({ code: 'ACTOR_STOPPED' });
  });

  it('ends an endless conversation', async () => {
    const { system } = await testSystem();
    const [a, b]: any[] = await Promise.all(upTo(2).map(() => system.spawn(Player)));
    a.tell('hit', b);
    await system.shutdown({ timeoutMs: 200 });
    expect((await system.stats()).actors).toBe(0);
  });
});
