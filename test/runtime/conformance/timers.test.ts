import { expect, it } from 'vitest';
import { onEveryPlacement } from './placements.ts';
import actors from './timers.actors.js';

onEveryPlacement(actors, ({ placement, shared }) => {
  async function start(options = {}) {
    const clock = await shared().spawn('Clock', options);
    const ticks = (): Promise<string[]> => clock.ask('ticks');
    const ticksUpToLast = async () => {
      await expect.poll(ticks).toContain('last');
      return ticks();
    };
    return { clock, ticks, ticksUpToLast };
  }

  it('fires a timer once, unless it is cancelled or another takes its key', async () => {
    const { clock, ticksUpToLast } = await start();
    expect(await clock.ask('setSeveral')).toEqual(['k', expect.any(String)]);
    expect(await ticksUpToLast()).toEqual(['kept', 'kept', 'last']);
  });

  it('drops the queued message of a timer that is cancelled or replaced', async () => {
    const cases = ['cancel', 'replace'].flatMap((next) =>
      [false, true].map((repeats) => ({ next, repeats, key: 'k' })),
    );
    await Promise.all(
      cases.map(async (each) => {
        const { clock, ticksUpToLast } = await start();
        await clock.ask('setBehind', each);
        expect(await ticksUpToLast(), JSON.stringify(each)).toEqual(['last']);
      }),
    );
  });

  // A stored actor's timers outlive a restart, so it is `started` that cancels this one.
  it('drops the queued message of a timer that a restart ends', async () => {
    const { clock, ticksUpToLast } = await start();
    await clock.ask('setBehind', { next: 'crash', key: 'cancelled at start' });
    await clock.ask('setLast');
    expect(await ticksUpToLast()).toEqual(['last']);
  });

  it('repeats under the message’s name until cancelled, and ticks do not pile up', async () => {
    const { clock, ticks, ticksUpToLast } = await start();
    expect(await clock.ask('setBehind', { next: 'dawdle', repeats: true })).toBe('tick');
    await expect.poll(async () => (await ticks()).length).toBeGreaterThan(3);
    const before = await clock.ask('cancelNow', 'tick');
    const all = await ticksUpToLast();
    expect(all.indexOf('mark')).toBeOneOf([0, 1]);
    expect(all.slice(before)).toEqual(['last']);
  });

  it('needs no room for a timer', async () => {
    const mailbox = placement.mailbox === 'waitFree' ? { laneBytes: 256 } : { capacity: 3 };
    const { clock, ticksUpToLast } = await start({ mailbox });
    await clock.ask('setWhenFull');
    expect(await ticksUpToLast()).toContain('filler');
  });

  it('refuses a timer for a message that it has no handler for', async () => {
    const { clock } = await start();
    await expect(clock.ask('setUnknown')).rejects.toMatchObject({ code: 'BAD_OPTION' });
  });
});
