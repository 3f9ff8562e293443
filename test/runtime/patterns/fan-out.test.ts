import { PassThrough, Readable } from 'node:stream';
import fc from 'fast-check';
import { defineActor, FanOutError, fanOut } from 'postlane';
import * as rx from 'rxjs';
import { afterEach, describe, expect, it, vi } from 'vitest';
import { positioned } from '../../../dist/runtime/patterns/fan-out.js';
import { mutant } from '../../support/mutant.ts';
import { collect, counter, lost, range, scriptedPool, settle, startSystem } from './stand-ins.ts';

const Doubler = defineActor({ name: 'Doubler', on: { double: (n: number) => n * 2 } });
const doublers = async () => (await startSystem(0)).pool(Doubler, { size: 2 });
const useFakeTimers = () => vi.useFakeTimers({ toFake: ['setTimeout', 'clearTimeout'] });
afterEach(() => vi.useRealTimers());

describe('sources', () => {
  it.each<[string, () => any]>([
    ['an array', () => [1, 2, 3]],
    ['a Node stream', () => Readable.from([1, 2, 3])],
    ['a web stream', () => Readable.toWeb(Readable.from([1, 2, 3]))],
    ['a synchronous Observable', () => rx.of(1, 2, 3)],
    [
      'a slow Observable',
      () => rx.of(1, 2, 3).pipe(rx.concatMap((n) => rx.of(n).pipe(rx.delay(1)))),
    ],
  ])('include %s', async (_, source) => {
    const results = fanOut(await doublers(), 'double', source(), { ordered: true });
    expect(await collect(results)).toEqual([2, 4, 6]);
  });

  it('include another fanOut, which is slowed down too', async () => {
    const pool = await doublers();
    const source = counter();
    for await (const n of fanOut(pool, 'double', fanOut(pool, 'double', source)))
      if (n > 400) break;
    expect(source.pulled).toBeLessThan(120);
    await expect.poll(() => source.closed).toBe(true);
  });

  it('are not touched until a run starts, and are read again by each run', async () => {
    const opened = vi.fn(() => [1, 2].values());
    const results = fanOut(
      await doublers(),
      'double',
      { [Symbol.iterator]: opened },
      { ordered: true },
    );
    await settle();
    expect(opened).not.toHaveBeenCalled();
    expect(results).toBeInstanceOf(rx.Observable);
    expect(await rx.lastValueFrom(results.pipe(rx.toArray()))).toEqual([2, 4]);
    expect(await collect(results)).toEqual([2, 4]);
  });

  it('that fail give their results first, then their error', async () => {
    async function* failing() {
      yield 1;
      throw new Error('disk');
    }
    const results = fanOut(await doublers(), 'double', failing())[Symbol.asyncIterator]();
    expect(await results.next()).toEqual({ done: false, value: 2 });
    await expect(results.next()).rejects.toThrow('disk');
  });

  it('that only push overflow a bounded buffer, and are stopped', async () => {
    let emitted = 0;
    const endless = rx.range(0, Infinity).pipe(rx.tap(() => emitted++));
    const results = fanOut(await doublers(), 'double', endless, { bufferSize: 50 });
    await expect(collect(results)).rejects.toMatchObject({ code: 'SOURCE_OVERFLOW' });
    expect(emitted).toBe(51);
  });
});

describe('backpressure', () => {
  it('gives each member `prefetch` inputs, and reads on only as results are taken', async () => {
    const { pool, held } = await scriptedPool({ size: 2 });
    const source = counter();
    const results = fanOut(pool, 'x', source, { prefetch: 3 })[Symbol.asyncIterator]();
    results.next();
    expect(held.map(({ member }) => member)).toEqual([0, 1, 0, 1, 0, 1]);
    while (held.length > 0) await held[0].reply();
    expect(source.pulled).toBe(7);
    await results.next();
    expect(source.pulled).toBe(8);
  });

  it('stops an ordered run at its window while the first input is out', async () => {
    const { pool, held, asked } = await scriptedPool({ size: 2 });
    const all = collect(fanOut(pool, 'x', range(30), { ordered: true, window: 10 }));
    while (held.length > 1) await held[1].reply();
    expect(asked).toHaveLength(10);
    while (held.length > 0) await held.at(-1)!.reply();
    expect(await all).toEqual(range(30));
  });
});

describe('cancelling', () => {
  it('by break closes the source', async () => {
    const source = counter();
    for await (const _ of fanOut(await doublers(), 'double', source)) break;
    expect(source.closed).toBe(true);
  });

  it('by unsubscribing closes the source, though no result ever comes', async () => {
    const { pool } = await scriptedPool({ size: 1 });
    const source = counter();
    fanOut(pool, 'x', source).subscribe().unsubscribe();
    await settle();
    expect(source).toMatchObject({ closed: true, pulled: 2 });
  });

  it('by signal closes a silent source of any kind', async () => {
    const pool = await doublers();
    const [stream, subject, cancel] = [new PassThrough(), new rx.Subject<number>(), vi.fn()];
    const never = (async function* () {
      yield await new Promise<number>(() => {});
    })();
    for (const source of [stream, subject, new ReadableStream({ cancel }), never]) {
      const controller = new AbortController();
      const all = collect(fanOut(pool, 'double', source, { signal: controller.signal }));
      await settle();
      controller.abort('enough');
      await expect(all).rejects.toMatchObject({ code: 'ABORTED', cause: 'enough' });
    }
    expect([stream.destroyed, subject.observed, cancel.mock.calls.length]).toEqual([
      true,
      false,
      1,
    ]);
  });

  it('beforehand runs nothing', async () => {
    const { pool, asked } = await scriptedPool({ size: 1 });
    const results = fanOut(pool, 'x', [1], { signal: AbortSignal.abort() });
    await expect(collect(results)).rejects.toMatchObject({ code: 'ABORTED' });
    expect(asked).toEqual([]);
  });
});

describe('errors', () => {
  it('are retried on another member, then end the run and name the input', async () => {
    const { pool, asked, holding } = await scriptedPool({ size: 2 });
    const source = counter();
    const failure = collect(fanOut(pool, 'x', source, { retries: 1 })).catch((error) => error);
    const cause = new Error('bad row');
    await holding(1).fail(cause);
    await holding(0).reply();
    await holding(1).fail(cause);
    expect(asked.filter(([, input]) => input === 1).map(([member]) => member)).toEqual([1, 0]);
    expect(await failure).toBeInstanceOf(FanOutError);
    expect(await failure).toMatchObject({ code: 'FAN_OUT_FAILED', input: 1, position: 1, cause });
    expect((await failure).message).toContain('input 1, 1, failed 2 times: "bad row"');
    expect(source.closed).toBe(true);
  });

  it('go to onError, which may end the run by throwing', async () => {
    const { pool, holding } = await scriptedPool({ size: 2 });
    const onError = vi.fn(async (error) => {
      if (error === 'fatal') throw new Error('no more');
    });
    const seen: unknown[] = [];
    const done = fanOut(pool, 'x', ['a', 'b', 'c'], { ordered: true, onError })
      .forEach((result) => void seen.push(result))
      .catch((error) => error.message);
    await holding('b').reply();
    await holding('a').fail('minor');
    await holding('c').fail('fatal');
    expect([await done, seen]).toEqual(['no more', ['b']]);
    expect(onError.mock.calls[0]).toEqual(['minor', 'a', 0]);
  });

  it('include a timeout', async () => {
    const Mute = defineActor({ name: 'Mute', on: { hang: (_: number) => new Promise(() => {}) } });
    const pool = await (await startSystem(0)).pool(Mute);
    await expect(collect(fanOut(pool, 'hang', [1], { timeoutMs: 5 }))).rejects.toMatchObject({
      cause: { code: 'ASK_TIMEOUT' },
    });
  });

  it('name a bad argument at once', async () => {
    const pool: any = await doublers();
    expect(() => fanOut(pool.members[0], 'double', [])).toThrow('pool must be a pool');
    expect(() => fanOut(pool, 'double', 5 as any)).toThrow('inputs must be an iterable');
    expect(() => fanOut(pool, 'double', [], { prefetch: 0 })).toThrow('prefetch must be');
    expect(() => fanOut(pool, 'double', [], { order: true } as any)).toThrow("option 'order'");
  });
});

describe('lost inputs', () => {
  it('pass over a stopped member, and end the run when none is left', async () => {
    const system = await startSystem(0);
    const pool = await system.pool(Doubler, { size: 2 });
    await pool.members[0].stop();
    const results = fanOut(pool, 'double', range(20), { ordered: true });
    expect(await collect(results)).toEqual(range(20).map((n) => n * 2));
    await pool.stop();
    await expect(collect(results)).rejects.toThrow('has no member left');
  });

  it('do not include a handler’s own failure to reach a stopped actor', async () => {
    const { pool, holding } = await scriptedPool({ size: 2 });
    const failure = collect(fanOut(pool, 'x', [7])).catch((error) => error.message);
    await holding(7).fail(lost.stopped('database'));
    expect(await failure).toContain('failed: "\\"database\\" stopped"');
  });

  it('rest an unreachable member, and take it back when it returns', async () => {
    useFakeTimers();
    const { pool, held, holding } = await scriptedPool({ size: 2 });
    fanOut(pool, 'x', counter(), { prefetch: 1 }).subscribe();
    await holding(0).fail(lost.unreachable());
    for (let step = 0; step < 5; step++) {
      expect(held.map(({ member }) => member)).toEqual([1]);
      await held[0].reply();
    }
    vi.runAllTimers();
    expect(held.map(({ member }) => member)).toEqual([1, 0]);
  });

  it('end the run when every member stays unreachable', async () => {
    useFakeTimers();
    const { pool, held } = await scriptedPool({ size: 2 });
    const failure = collect(fanOut(pool, 'x', [1])).catch((error) => error);
    while (held.length > 0) {
      await held[0].fail(lost.unreachable());
      vi.runAllTimers();
    }
    expect(await failure).toMatchObject({ code: 'FAN_OUT_FAILED', cause: { code: 'UNREACHABLE' } });
  });

  async function blamedForPoison(library: any, build?: object) {
    const { pool, held } = await scriptedPool({ size: 1 }, build);
    const blamed: unknown[] = [];
    const onError = (_: unknown, input: unknown) => blamed.push(input);
    const all = collect(library.fanOut(pool, 'x', range(6), { prefetch: 3, onError }));
    while (held.length > 0) {
      if (held[0].input !== 1) await held[0].reply();
      else {
        const died = new library.PostlaneError('WORKER_DIED', 'died', { delivery: 'unknown' });
        await Promise.all([...held].map((call) => call.fail(died)));
      }
    }
    await all;
    return blamed;
  }

  it('blame a poison input, and not those that die with it', async () => {
    expect(await blamedForPoison(await import('postlane'))).toEqual([1]);
  });

  it('would blame the innocent if suspects were not run alone', async () => {
    const file = 'runtime/patterns/fan-out-dispatcher.js';
    const { load } = mutant(
      { file, find: 'const suspect = ', replace: 'const suspect = false && ' },
      { file, find: 'blamed && wasAlone', replace: 'blamed' },
    );
    const { createPool } = await load('runtime/patterns/pool.js');
    const { Ref } = await load('runtime/actor/ref.js');
    expect(await blamedForPoison(await load('runtime/index.js'), { createPool, Ref })).toEqual([
      1, 2, 3,
    ]);
  });
});

describe('hedging', () => {
  it('gives a straggler to an idle member, and ignores the slower answer', async () => {
    useFakeTimers();
    const { pool, held, holding } = await scriptedPool({ size: 2 });
    const seen: unknown[] = [];
    const inputs = new rx.Subject<string>();
    fanOut(pool, 'x', inputs, { hedgeAfterMs: 100 }).subscribe((result) => seen.push(result));
    inputs.next('slow');
    await settle();
    vi.advanceTimersByTime(99);
    expect(held).toHaveLength(1);
    vi.advanceTimersByTime(1);
    await held[1].reply('second copy');
    await holding('slow').reply('first copy');
    expect([seen, vi.getTimerCount()]).toEqual([['second copy'], 0]);
  });

  it('frees a member for a straggler though the source never ends', async () => {
    useFakeTimers();
    const { pool, held, asked } = await scriptedPool({ size: 2 });
    fanOut(pool, 'x', counter(), { hedgeAfterMs: 100 }).subscribe();
    vi.advanceTimersByTime(100);
    for (let step = 0; step < 4; step++) await held.find(({ member }) => member === 1)!.reply();
    expect(asked).toContainEqual([1, 0]);
  });
});

it('keeps a keyed pool’s inputs with their owners, in order', async () => {
  const { pool, held, asked } = await scriptedPool({
    size: 3,
    route: { key: (n: number) => n % 5 },
  });
  const all = collect(fanOut(pool, 'x', range(40)));
  while (held.length > 0) await held.at(-1)!.reply();
  expect(await all).toHaveLength(40);
  for (const key of range(5)) {
    const own = asked.filter(([, n]) => n % 5 === key);
    expect(own).toEqual(range(8).map((n) => [own[0][0], n * 5 + key]));
  }
  expect(() => fanOut(pool, 'x', [], { hedgeAfterMs: 1 })).toThrow('routed by key');
});

it('can give positions, and skip some without running them', async () => {
  const { pool, held, asked } = await scriptedPool({ size: 1 });
  const all = collect(
    positioned(
      fanOut(pool, 'x', [...'abcd']),
      Promise.resolve((position) => position % 2 === 0),
    )!,
  );
  await expect.poll(() => held.length).toBeGreaterThan(0);
  while (held.length > 0) await held[0].reply();
  expect(await all).toEqual([
    { position: 1, value: 'b' },
    { position: 3, value: 'd' },
  ]);
  expect([asked.length, positioned([1])]).toEqual([2, undefined]);
});

it('gives each input one outcome under any mix of replies, errors, losses and delays', async () => {
  useFakeTimers();
  const setting = fc.record({
    size: fc.integer({ min: 1, max: 3 }),
    prefetch: fc.integer({ min: 1, max: 3 }),
    ordered: fc.boolean(),
    retries: fc.nat(1),
    hedgeAfterMs: fc.constantFrom(undefined, 10),
  });
  const events = fc.constantFrom('reply', 'error', 'died', 'unreachable', 'wait');
  const script = fc.array(fc.tuple(events, fc.nat(8)), { maxLength: 30, size: 'max' });
  const property = fc.asyncProperty(setting, script, async ({ size, ...options }, steps) => {
    const { pool, held } = await scriptedPool({ size });
    const taken: unknown[] = [];
    let results: any[] | undefined;
    const onError = (_: unknown, input: unknown) => taken.push(input);
    collect(fanOut(pool, 'x', range(12), { ...options, onError })).then((all) => {
      results = all;
    });
    let refusals = 0;
    for (let step = 0; results === undefined; step++) {
      expect(step).toBeLessThan(200);
      const [event, pick] = steps[step] ?? ['reply', 0];
      const call = held[pick % held.length];
      if (call === undefined || event === 'wait') {
        vi.advanceTimersByTime(call ? 10 : 2000);
        await settle();
      } else if (event === 'error') await call.fail(new Error('bad'));
      else if (event === 'died') await call.fail(lost.died());
      else if (event === 'unreachable' && refusals++ < 6) await call.fail(lost.unreachable());
      else await call.reply();
      const most = Math.max(...range(size).map((m) => held.filter((c) => c.member === m).length));
      expect(most).toBeLessThanOrEqual(options.prefetch);
    }
    expect([...results, ...taken].sort((a: any, b: any) => a - b)).toEqual(range(12));
    if (options.ordered) expect(results).toEqual(range(12).filter((n) => !taken.includes(n)));
    expect(vi.getTimerCount()).toBe(0);
  });
  await fc.assert(property, { seed: 3, numRuns: 200 });
});
