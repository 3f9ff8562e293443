import { setTimeout as sleep } from 'node:timers/promises';
import * as postlane from 'postlane';
import { describe, it } from 'vitest';
import { temporaryDirectory } from '../mailboxes/recoverable/directory.ts';
import { gate, upTo } from '../support/system.ts';

const { defineActor, inMemory, recoverable } = postlane;
const NO_LIMIT = { timeoutMs: Infinity };

/** Runs the function that its message names. */
function runner(tasks: Record<string, (this: any) => unknown>) {
  return defineActor({
    name: 'Runner',
    on: {
      run(name: string) {
        return tasks[name].call(this);
      },
      nothing() {},
    },
  });
}

/** Resolves once a real cycle, begun now, has been found. One that began earlier would have been too. */
async function afterDetection(system: any) {
  const refs: any[] = [];
  const Pair = runner({
    0: () => refs[1].ask('nothing', 0, NO_LIMIT),
    1: () => refs[0].ask('nothing', 0, NO_LIMIT),
  });
  for (const _ of upTo(2)) refs.push(await system.spawn(Pair));
  await Promise.allSettled(refs.map((ref, index) => ref.ask('run', `${index}`)));
}

describe.concurrent('a cycle of waits', () => {
  const start = async (onTestFinished: any, options = {}) => {
    const system: any = await postlane.createSystem({ logger: false, ...options });
    onTestFinished(() => system.shutdown({ timeoutMs: 100 }));
    return system;
  };

  it('of three stored actors’ sends is found, and names them all', async ({
    expect,
    onTestFinished,
  }) => {
    const system = await start(onTestFinished, {
      store: postlane.fileStore(temporaryDirectory(onTestFinished)),
    });
    const refs: any[] = [];
    const filled = gate();
    const pass = (index: number) => () => filled.then(() => refs[(index + 1) % 3].send('nothing'));
    const Runner = runner({ 0: pass(0), 1: pass(1), 2: pass(2) });
    for (const name of ['a', 'b', 'c'])
      refs.push(await system.spawn(Runner, { name, mailbox: recoverable({ capacity: 1 }) }));
    const turns = refs.map((ref, index) => ref.ask('run', `${index}`));
    filled.open();
    const error = await Promise.all(turns).catch((error) => error);
    expect(error).toMatchObject({ code: 'DEADLOCK', delivery: 'not-sent' });
    for (const { address } of refs) expect(error.message).toContain(address);
  });

  it('is none when a send is not awaited, or is an outsider’s', { tags: ['long'] }, async ({
    expect,
    onTestFinished,
  }) => {
    const system = await start(onTestFinished);
    const released = gate();
    const sends: Promise<void>[] = [];
    const flood = (to: () => any) => async () => {
      await sleep(1);
      sends.push(...upTo(3).map(() => to().send('nothing')));
      await released;
    };
    const Runner = runner({ a: flood(() => b), b: flood(() => a) });
    const [a, b] = await Promise.all(
      upTo(2).map(() => system.spawn(Runner, { mailbox: inMemory({ capacity: 1 }) })),
    );
    a.tell('run', 'a');
    b.tell('run', 'b');
    sends.push(...[a, a, b, b].map((ref) => ref.send('nothing')));
    await expect.poll(() => sends.length).toBe(10);
    const settled = Promise.allSettled(sends);
    await afterDetection(system);
    await afterDetection(system);
    released.open();
    expect((await settled).filter(({ status }) => status === 'rejected')).toEqual([]);
  });

  it('is none when the awaited reply was deferred', { tags: ['long'] }, async ({
    expect,
    onTestFinished,
  }) => {
    const system = await start(onTestFinished);
    const released = gate();
    const Runner = runner({
      ask: () => b.ask('run', 'defer', NO_LIMIT),
      defer() {
        this.self.tell('run', 'askBack');
        return this.defer(released.then(() => 'late'));
      },
      askBack: () => a.ask('nothing', 0, NO_LIMIT),
    });
    const [a, b] = await Promise.all(upTo(2).map(() => system.spawn(Runner)));
    const errors: unknown[] = [];
    system.events.subscribe((event: unknown) => errors.push(event));
    const reply = a.ask('run', 'ask').catch((error: unknown) => error);
    await afterDetection(system);
    await afterDetection(system);
    released.open();
    expect([await reply, errors]).toEqual(['late', []]);
  });
});
