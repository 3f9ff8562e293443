import * as postlane from 'postlane';
import { afterEach, describe, expect, it, vi } from 'vitest';
import { temporaryDirectory } from '../mailboxes/recoverable/directory.ts';
import { runProgram, testSystem, upTo } from '../support/system.ts';
import * as fixtures from './fixtures/actors.js';

/** vitest's own processes need `nextTick`. */
const fakeEverything = () =>
  vi.useFakeTimers({
    toFake: [
      'setTimeout',
      'clearTimeout',
      'setInterval',
      'clearInterval',
      'setImmediate',
      'clearImmediate',
      'queueMicrotask',
      'Date',
      'performance',
      'hrtime',
    ],
  });

afterEach(() => void vi.useRealTimers());

it.each([
  ['sinon', 'before'],
  ['sinon', 'after'],
  ['node:test', 'after'],
])(
  'actors work on any thread and in a store, with all faked by %s %s the import',
  { tags: ['long'] },
  async (...how) => {
    const program = new URL('./fixtures/faked-main.js', import.meta.url);
    const { stdout } = await runProgram(program, [...how, temporaryDirectory()]);
    expect(JSON.parse(stdout)).toEqual({
      counts: upTo(6).map(() => 100),
      actors: 0,
      events: ['worker-started'],
      unfinished: [],
    });
  },
);

it('nodes work with all but nextTick faked, which their sockets need', async () => {
  fakeEverything();
  const { Recorder } = fixtures as any;
  const start = (name: string) =>
    postlane.createSystem({
      logger: false,
      actors: [Recorder],
      node: { name, secret: 's', listen: { port: 0 } },
    });
  const [a, b] = await Promise.all([start('a'), start('b')]);
  await a.connect(b.url!);
  for (const mailbox of [
    postlane.inMemory({ capacity: 8 }),
    postlane.distributed({ capacity: 8 }),
  ]) {
    const recorder: any = await a.spawn(Recorder, { place: { node: 'b' }, mailbox });
    for (const n of upTo(50)) await recorder.send('note', n);
    expect(await recorder.ask('seen')).toEqual(upTo(50));
    await recorder.stop();
  }
  expect(await Promise.all([a.shutdown(), b.shutdown()])).toEqual([
    { unfinished: [] },
    { unfinished: [] },
  ]);
});

describe('fake time', () => {
  const Sleeper = postlane.defineActor({
    name: 'Sleeper',
    state: () => ({ rings: 0 }),
    on: {
      never() {
        return this.defer(new Promise(() => {}));
      },
      set(ms: number) {
        this.after(ms, 'ring');
      },
      ring() {
        this.state.rings++;
      },
      rings() {
        return this.state.rings;
      },
    },
  });

  it('times an ask out, however soon it is advanced', async () => {
    const { system } = await testSystem();
    const sleeper = await system.spawn(Sleeper);
    fakeEverything();
    const asked = sleeper.ask('never');
    vi.advanceTimersByTime(30_000);
    await expect(asked).rejects.toMatchObject({ code: 'ASK_TIMEOUT' });
    await sleeper.stop();
  });

  it('runs a stored timer of a day in one step, and leaves later ones to real time', async () => {
    const { system } = await testSystem({ store: postlane.fileStore(temporaryDirectory()) });
    const sleeper = system.entity(Sleeper, 'stored');
    fakeEverything();
    await sleeper.ask('set', 86_400_000);
    vi.runAllTimers();
    expect(await sleeper.ask('rings')).toBe(1);
    await sleeper.ask('set', 86_400_000);
    vi.useRealTimers();
    const other = system.entity(Sleeper, 'other');
    await other.ask('set', 1);
    await expect.poll(() => other.ask('rings')).toBe(1);
  });

  it('fires an actor’s timer', async () => {
    const { system } = await testSystem();
    const sleeper = await system.spawn(Sleeper);
    fakeEverything();
    await sleeper.ask('set', 60_000);
    vi.advanceTimersByTime(60_000);
    expect(await sleeper.ask('rings')).toBe(1);
  });
});
