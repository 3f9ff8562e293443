import { setTimeout as sleep } from 'node:timers/promises';
import { defineActor, inMemory, waitFree } from 'postlane';
import { describe, expect, it } from 'vitest';
import { gate, testSystem, upTo } from '../support/system.ts';

/** An actor that writes its life into `log`. `hooks` run after that, with the life's number. */
function traced(log: string[], name: string, supervise: any = {}, hooks: any = {}): any {
  let lives = 0;
  return defineActor({
    name,
    supervise,
    state() {
      lives++;
      hooks.state?.(lives);
      return { count: 0, life: lives, children: [] };
    },
    started() {
      log.push(`${name} started`);
      this.state.children = (hooks.children ?? []).map((child: any) => this.spawn(child));
      return hooks.started?.call(this, this.state.life);
    },
    stopped() {
      log.push(`${name} stopped`);
      return hooks.stopped?.call(this);
    },
    terminated({ ref, reason }) {
      log.push(`${name} saw ${ref.address.split('#')[0]} ${reason}`);
    },
    on: {
      add() {
        return ++this.state.count;
      },
      state() {
        return { ...this.state, children: undefined };
      },
      fail(message = 'boom') {
        log.push(`${name} failed`);
        this.state.count += 100;
        throw new Error(message);
      },
      async failLater() {
        await null;
        throw new Error('boom');
      },
      child(index: number) {
        return this.state.children[index];
      },
      watch(ref: any) {
        this.watch(ref);
      },
      ...hooks.on,
    },
  });
}

describe.each([inMemory(), waitFree()])('with a $kind mailbox', (mailbox) => {
  async function start(supervise: any, hooks: any = {}) {
    const setup = await testSystem();
    const log: string[] = [];
    const actor: any = await setup.system.spawn(traced(log, 'A', supervise, hooks), { mailbox });
    const watcher: any = await setup.system.spawn(traced([], 'W', {}, {}));
    const ends: string[] = [];
    const Ear = defineActor({
      name: 'Ear',
      started() {
        this.watch(actor);
      },
      terminated: ({ reason }) => ends.push(reason),
      on: {},
    });
    await setup.system.spawn(Ear);
    return { ...setup, log, actor, watcher, ends };
  }

  it('resume keeps the state as the handler left it', async () => {
    const { actor } = await start({});
    await expect(actor.ask('fail')).rejects.toThrow('boom');
    expect(await actor.ask('add')).toBe(101);
  });

  it.each(['fail', 'failLater'])(
    'restart after %s gives fresh state, and keeps ref and mail',
    async (name) => {
      const { actor, log, eventsOf, ends } = await start({ onError: 'restart' });
      const outcomes = await Promise.allSettled([
        actor.ask('add'),
        actor.ask(name),
        actor.ask('add'),
        actor.ask('add'),
      ]);
      expect(outcomes.map((each: any) => each.value ?? each.reason.message)).toEqual([
        1,
        'boom',
        1,
        2,
      ]);
      expect(log.filter((line) => line !== 'A failed')).toEqual([
        'A started',
        'A stopped',
        'A started',
      ]);
      expect(eventsOf('restart')).toMatchObject([
        { address: actor.address, error: { message: 'boom' } },
      ]);
      expect(ends).toEqual([]);
    },
  );

  it('stop ends the actor as failed, and buries its mail', async () => {
    const { actor, ends, eventsOf } = await start({ onError: 'stop' });
    actor.tell('fail');
    await expect(actor.ask('add')).rejects.toMatchObject({ code: 'ACTOR_STOPPED' });
    await expect.poll(() => ends).toEqual(['failed']);
    expect(eventsOf('actor-failed')).toMatchObject([{ error: { message: 'boom' } }]);
  });

  it('retry runs the same message again after a growing delay, while other mail waits', async () => {
    const runs: any[] = [];
    const flaky = function (this: any, succeedAt: number) {
      runs.push({ attempt: this.attempt, id: this.messageId, at: performance.now() });
      if (this.attempt < succeedAt) throw new Error(`attempt ${this.attempt}`);
      return this.attempt;
    };
    const supervise = { onError: 'retry', maxAttempts: 3, backoff: { minMs: 20, maxMs: 1_000 } };
    const { actor } = await start(supervise, { on: { flaky } });
    expect(await Promise.all([actor.ask('flaky', 3), actor.ask('flaky', 1)])).toEqual([3, 1]);
    expect(runs.map(({ attempt }) => attempt)).toEqual([1, 2, 3, 1]);
    expect(runs.map(({ id }) => id === runs[0].id)).toEqual([true, true, true, false]);
    expect(runs[2].at - runs[0].at).toBeGreaterThan(50);
    await expect(actor.ask('flaky', 4)).rejects.toThrow('attempt 3');
    expect(await actor.ask('add')).toBe(1);
  });

  it('onError may choose by the error, and one that is faulty stops the actor', async () => {
    const { actor, ends, eventsOf } = await start({ onError: (error: Error) => error.message });
    actor.tell('fail', 'resume');
    expect(await actor.ask('add')).toBe(101);
    actor.tell('fail', 'restart');
    expect(await actor.ask('add')).toBe(1);
    actor.tell('fail', 'nonsense');
    await expect.poll(() => ends).toEqual(['failed']);
    expect(eventsOf('error').map(({ name }) => name)).toContain('supervise.onError');
  });

  it('fails the actor past 10 restarts, but not if they are spread out', async () => {
    const often = await start({ onError: 'restart' });
    for (const _ of upTo(10)) often.actor.tell('fail');
    expect(await often.actor.ask('state')).toMatchObject({ life: 11 });
    often.actor.tell('fail');
    await expect.poll(() => often.ends).toEqual(['failed']);

    const seldom = await start({ onError: 'restart', maxRestarts: 1, withinMs: 5 });
    for (const _ of upTo(3)) {
      await seldom.actor.ask('fail').catch(() => sleep(10));
    }
    expect(await seldom.actor.ask('state')).toMatchObject({ life: 4 });
  });

  it('keeps mail that arrives during the backoff', async () => {
    const { actor } = await start({ onError: 'restart', backoff: { minMs: 30, maxMs: 1_000 } });
    const began = performance.now();
    await Promise.allSettled([actor.ask('fail'), actor.ask('fail')]);
    expect(await Promise.all(upTo(3).map(() => actor.ask('add')))).toEqual([1, 2, 3]);
    expect(performance.now() - began).toBeGreaterThan(80);
  });

  it('can be ended during the backoff', async () => {
    const { actor, log } = await start({ onError: 'restart', backoff: { minMs: 1e6, maxMs: 1e6 } });
    actor.tell('fail');
    const queued = actor.ask('add').catch((error: unknown) => error);
    await expect.poll(() => log).toContain('A stopped');
    await expect(actor.stop({ timeoutMs: 10 })).rejects.toMatchObject({ code: 'STOP_TIMEOUT' });
    expect(await queued).toMatchObject({ code: 'ACTOR_STOPPED' });
    expect(log).toEqual(['A started', 'A failed', 'A stopped']);
  });

  it('a restart brings back the stash, and drops timers, watches and the table', async () => {
    let signal: AbortSignal;
    const on = {
      prepare(this: any, other: any) {
        signal = this.signal;
        this.table.set('key', 1);
        this.every(1, 'add');
        this.watch(other);
      },
      later(this: any, value: number) {
        return this.state.life === 1 ? this.stash() : [value, this.table.size, this.signal.aborted];
      },
    };
    const { actor, watcher, log } = await start({ onError: 'restart' }, { on });
    actor.tell('prepare', watcher);
    const stashed = [actor.ask('later', 1), actor.ask('later', 2)];
    actor.tell('fail');
    expect(await Promise.all(stashed)).toEqual([
      [1, 0, false],
      [2, 0, false],
    ]);
    expect(signal!.aborted).toBe(true);
    await watcher.stop();
    await sleep(10);
    expect(await actor.ask('add')).toBe(1);
    expect(log).not.toContain('A saw W stopped');
  });

  it.each(['state', 'started'])(
    'a failure in %s on a restart counts as another failure',
    async (hook) => {
      const failUntil = (last: number) => (life: number) => {
        if (life > 1 && life <= last) throw new Error('cannot start');
      };
      const recovers = await start({ onError: 'restart' }, { [hook]: failUntil(4) });
      recovers.actor.tell('fail');
      expect(await recovers.actor.ask('state')).toMatchObject({ life: 5 });

      const never = await start({ onError: 'restart' }, { [hook]: failUntil(Infinity) });
      never.actor.tell('fail');
      await expect(never.actor.ask('add')).rejects.toMatchObject({ code: 'ACTOR_STOPPED' });
      await expect.poll(() => never.ends).toEqual(['failed']);
      expect(never.eventsOf('restart')).toHaveLength(10);
    },
  );

  it('a failure in stopped is reported, and hinders neither restart nor stop', async () => {
    const stopped = () => Promise.reject(new Error('cannot stop'));
    const { actor, eventsOf } = await start({ onError: 'restart' }, { stopped });
    await actor.ask('fail').catch(() => {});
    expect(await actor.ask('add')).toBe(1);
    await actor.stop();
    expect(eventsOf('error')).toMatchObject([{ name: 'stopped' }, { name: 'stopped' }]);
  });
});

describe('children', () => {
  async function family(parent: any, child: any = { onError: 'restart' }, hooks: any = {}) {
    const setup = await testSystem();
    const log: string[] = [];
    const children = ['a', 'b', 'c'].map((name) => traced(log, name, child, hooks));
    const root: any = await setup.system.spawn(traced(log, 'P', parent, { children }));
    const refs = await Promise.all(upTo(3).map((index) => root.ask('child', index)));
    const lives = () => Promise.all(refs.map(async (ref) => (await ref.ask('state')).life));
    await lives();
    log.length = 0;
    return { ...setup, log, root, refs, lives };
  }

  it.each([
    ['one-for-one', [1, 2, 1]],
    ['one-for-all', [2, 2, 2]],
    ['rest-for-one', [1, 2, 2]],
  ])('restart %s', async (children, expected) => {
    const { refs, lives } = await family({ children });
    await refs[1].ask('fail').catch(() => {});
    expect(await lives()).toEqual(expected);
  });

  it('stop before their parent does, and after their mail', async () => {
    const { root, refs, log } = await family({}, {}, { stopped: () => sleep(1) });
    const replies = upTo(3).map(() => refs[0].ask('add'));
    await root.stop();
    expect(await Promise.all(replies)).toEqual([1, 2, 3]);
    expect(log.at(-1)).toBe('P stopped');
    expect(log).toHaveLength(4);
  });

  it('are stopped when their parent restarts', async () => {
    const { root, refs, log } = await family({ onError: 'restart' });
    root.tell('fail');
    expect(await root.ask('child', 0)).not.toBe(refs[0]);
    await expect(refs[0].ask('add')).rejects.toMatchObject({ code: 'ACTOR_STOPPED' });
    expect(log.slice(0, 6)).toEqual([
      'P failed',
      'c stopped',
      'b stopped',
      'a stopped',
      'P stopped',
      'P started',
    ]);
  });

  it('escalate to their parent, whose own policy decides', async () => {
    const restarting = await family({ onError: 'restart' }, { onError: 'escalate' });
    restarting.refs[0].tell('fail', 'from below');
    await expect
      .poll(() => restarting.eventsOf('restart'))
      .toMatchObject([{ address: restarting.root.address, error: { message: 'from below' } }]);

    const resuming = await family({}, { onError: 'escalate' });
    await resuming.root.ask('watch', resuming.refs[0]);
    resuming.refs[0].tell('fail');
    await expect.poll(() => resuming.log).toEqual(['a failed', 'a stopped', 'P saw a failed']);
    expect(await resuming.refs[1].ask('add')).toBe(1);

    const top = await family({ onError: 'escalate' }, { onError: 'escalate' });
    top.refs[0].tell('fail');
    await expect.poll(() => top.log.at(-1)).toBe('P stopped');
  });

  it('are refused rather than left waiting when they ask a parent that is stopping', async () => {
    const heard = gate();
    let parent: any;
    const stopped = () => parent.ask('add').catch(heard.open);
    const { root } = await family({}, {}, { stopped });
    parent = root;
    await root.stop();
    await expect(heard).resolves.toMatchObject({ code: 'ACTOR_STOPPED' });
  });

  it('start depth first, and a line of them without end starves nobody', async () => {
    const { system } = await testSystem();
    const started: string[] = [];
    const Tree: any = defineActor({
      name: 'Tree',
      state: (path: string) => path,
      started() {
        started.push(this.state);
        if (this.state.length < 12)
          for (const side of 'lr') this.spawn(Tree, { args: this.state + side });
      },
      on: {},
    });
    await system.spawn(Tree, { args: '' });
    await expect.poll(() => started.length).toBe(2 ** 13 - 1);
    // Breadth first, no leaf would start before all the others had.
    expect(started.findIndex((path) => path.length === 12)).toBeLessThan(2 ** 12 - 1);

    let growing = true;
    const Line: any = defineActor({
      name: 'Line',
      started() {
        if (growing) this.spawn(Line);
      },
      on: { halt: () => (growing = false) },
    });
    const line: any = await system.spawn(Line);
    expect(await line.ask('halt')).toBe(false);
  });

  it('that cannot start fail, and their watchers hear so', async () => {
    const { system, eventsOf } = await testSystem();
    const log: string[] = [];
    const child = traced(log, 'a', {}, { started: () => Promise.reject(new Error('no')) });
    const started = function (this: any) {
      this.watch(this.state.children[0]);
    };
    await system.spawn(traced(log, 'P', {}, { children: [child], started }));
    await expect.poll(() => log).toEqual(['P started', 'a started', 'P saw a failed']);
    expect(eventsOf('actor-failed')).toMatchObject([{ error: { message: 'no' } }]);
  });
});
