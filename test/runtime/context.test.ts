import { setTimeout as sleep } from 'node:timers/promises';
import { defineActor, inMemory, waitFree } from 'postlane';
import { describe, expect, it } from 'vitest';
import { gate, testSystem, upTo } from '../support/system.ts';

/** Runs whatever function it is sent as a handler, and lists its ticks. */
const Script = defineActor({
  name: 'Script',
  state: () => [] as unknown[],
  on: {
    run(script: (context: any) => unknown) {
      return script(this);
    },
    tick(value: unknown) {
      this.state.push(value);
    },
  },
});

async function start(options = {}) {
  const setup = await testSystem();
  const actor = await setup.system.spawn(Script, options);
  const run = (script: (context: any) => any): Promise<any> => actor.ask('run', script);
  return { ...setup, actor, run, ticks: () => run(({ state }) => [...state]) };
}

describe('timers', () => {
  it('fire in a waitFree mailbox that is never empty', async () => {
    const { system } = await testSystem();
    const fired = gate();
    let done = false;
    const Flooded = defineActor({
      name: 'Flooded',
      started() {
        this.after(5, 'timer');
        this.self.tell('flood');
      },
      on: {
        flood() {
          if (!done) this.self.tell('flood');
        },
        timer() {
          done = true;
          fired.open();
        },
      },
    });
    await system.spawn(Flooded, { mailbox: waitFree() });
    await fired;
    expect(done).toBe(true);
  });

  it('refuse an unknown message or a bad delay', async () => {
    const { run } = await start();
    await expect(run((self) => self.after(1, 'tock'))).rejects.toThrow(
      /name must be 'run' or 'tick'/,
    );
    await expect(run((self) => self.every(Number.NaN, 'tick'))).rejects.toThrow(/ms must be/);
  });
});

describe('the stash', () => {
  it('is bounded, and its asks are answered when the actor stops', async () => {
    const { actor, run } = await start({ mailbox: inMemory({ capacity: Infinity }) });
    const stash = (self: any) => self.stash();
    const first = run(stash).catch((error) => error);
    for (const _ of upTo(99_999)) actor.tell('run', stash);
    await expect(run(stash)).rejects.toMatchObject({ code: 'STASH_FULL' });
    await actor.stop();
    expect(await first).toMatchObject({ code: 'ACTOR_STOPPED' });
  });
});

describe('stopping', () => {
  it('aborts the signal, and leaves old callbacks harmless', async () => {
    const { actor, run } = await start();
    const [self, signal] = await run((context) => [context, context.signal]);
    expect(signal.aborted).toBe(false);
    await actor.stop();
    expect(signal.aborted).toBe(true);
    self.after(1, 'tick');
    expect(() => self.spawn(Script)).toThrow(/can no longer spawn/);
  });

  it('frees a child’s name, which is taken until then', async () => {
    const { run } = await start();
    const child = await run((self) => self.spawn(Script, { name: 'kid' }));
    expect(child.address).toMatch(/^Script#\d+\/kid$/);
    await expect(run((self) => self.spawn(Script, { name: 'kid' }))).rejects.toMatchObject({
      code: 'NAME_TAKEN',
    });
    await child.stop();
    await run((self) => self.spawn(Script, { name: 'kid' }));
  });

  it('lets the actor be collected', async () => {
    const { actor, run } = await start();
    const state = await run((self) => new WeakRef(self.state));
    await actor.stop();
    await sleep(1);
    globalThis.gc!();
    expect(state.deref()).toBeUndefined();
  });
});
