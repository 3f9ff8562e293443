import { PassThrough } from 'node:stream';
import { defineActor, fanIn, scatter } from 'postlane';
import * as rx from 'rxjs';
import { describe, expect, it } from 'vitest';
import { counter, scriptedPool, settle, startSystem } from './stand-ins.ts';

describe('fanIn', () => {
  it('keeps `prefetch` results in flight, and no more', async () => {
    const { pool, held } = await scriptedPool({});
    const source = counter();
    fanIn(source, pool.members[0], 'x', { prefetch: 3 });
    await settle();
    expect(source.pulled).toBe(3);
    await held[0].reply();
    expect(held.map(({ input }) => input)).toEqual([1, 2, 3]);
  });

  it('closes a silent source at a handler’s error, and rejects once the rest are handled', async () => {
    const { pool, held } = await scriptedPool({});
    const source = new PassThrough({ objectMode: true });
    source.write(1);
    source.write(2);
    let outcome;
    fanIn(source, pool.members[0], 'x').catch((error) => {
      outcome = error;
    });
    await expect.poll(() => held.length).toBe(2);
    await held[0].fail('bad');
    expect([source.destroyed, outcome]).toEqual([true, undefined]);
    await held[0].reply();
    expect(outcome).toBe('bad');
  });

  it('rejects with the source’s error, or its overflow', async () => {
    const [target] = (await scriptedPool({})).pool.members;
    await expect(
      fanIn(
        rx.throwError(() => 'broken'),
        target,
        'x',
      ),
    ).rejects.toBe('broken');
    await expect(fanIn(rx.range(0, 9), target, 'x', { bufferSize: 5 })).rejects.toMatchObject({
      code: 'SOURCE_OVERFLOW',
    });
  });

  it('is aborted at once, with results still in flight', async () => {
    const [target] = (await scriptedPool({})).pool.members;
    const [source, controller] = [counter(), new AbortController()];
    const done = fanIn(source, target, 'x', { signal: controller.signal });
    await settle();
    controller.abort();
    await expect(done).rejects.toMatchObject({ code: 'ABORTED' });
    expect(source.closed).toBe(true);
  });
});

describe('scatter', () => {
  it('gives all replies in the order of the refs', async () => {
    const { pool, held } = await scriptedPool({ size: 3 });
    const replies = scatter(pool.members, 'x', 'item');
    while (held.length > 0) await held.at(-1)!.reply(held.length);
    expect(await replies).toEqual([1, 2, 3]);
  });

  it('gives the fastest `need`, past a failure, and leaves them alone afterwards', async () => {
    const { pool, held } = await scriptedPool({ size: 4 });
    const replies = scatter(pool.members, 'x', 'item', { need: 2 });
    await held[3].reply('first');
    await held[2].fail('down');
    await held[0].reply('second');
    await held[0].reply('late');
    expect(await replies).toEqual(['first', 'second']);
  });

  it('fails as soon as too few are left', async () => {
    const { pool, held } = await scriptedPool({ size: 3 });
    const failure = scatter(pool.members, 'x', 'item', { need: 2 }).catch((error) => error);
    await held[0].fail('one');
    await held[0].fail('two');
    expect(await failure).toMatchObject({
      code: 'SCATTER_FAILED',
      cause: { errors: ['one', 'two'] },
    });
    expect((await failure).message).toContain('needs 2 of 3 replies, but 2 failed');
  });

  it('times out, aborts, and leaves no timer for a straggler', async () => {
    const system = await startSystem(0);
    const Shop = defineActor({
      name: 'Shop',
      state: (open: boolean) => open,
      on: {
        quote() {
          return this.state ? 1 : this.defer(new Promise<number>(() => {}));
        },
      },
    });
    const shops = await Promise.all([true, false].map((args) => system.spawn(Shop, { args })));
    await expect(scatter(shops, 'quote', undefined, { timeoutMs: 5 })).rejects.toThrow('timed out');
    await expect(
      scatter(shops, 'quote', undefined, { signal: AbortSignal.timeout(5) }),
    ).rejects.toMatchObject({ code: 'ABORTED' });

    const timers = () =>
      process.getActiveResourcesInfo().filter((kind) => kind === 'Timeout').length;
    const before = timers();
    expect(await scatter(shops, 'quote', undefined, { need: 1 })).toEqual([1]);
    await settle();
    expect(timers()).toBeLessThanOrEqual(before);
  });

  it('needs nothing of nobody, and refuses to need too much', async () => {
    expect(await scatter([] as any[], 'x' as never)).toEqual([]);
    const { pool } = await scriptedPool({ size: 2 });
    await expect(scatter(pool.members, 'x', 1, { need: 3 })).rejects.toThrow('from 0 to 2, not 3');
  });
});
