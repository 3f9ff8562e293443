import fc from 'fast-check';
import { clearJob, defineActor, fanIn, fanOut } from 'postlane';
import { describe, expect, it } from 'vitest';
import { covers, include } from '../../../runtime/persistence/integer-ranges.ts';
import { balanceOf, boot, PLACES, Plain, range, seenBy } from './systems.ts';

async function echoes(system: any) {
  const computed: number[] = [];
  const Echo = defineActor({
    name: 'Echo',
    on: {
      async echo(input: number) {
        computed.push(input);
        for (let i = 0; i < input % 5; i++) await new Promise(setImmediate);
        return input;
      },
    },
  });
  const pool = await system.pool(Echo, { size: 3, place: 'here' });
  return { computed, over: (inputs: any): any => fanOut(pool, 'echo', inputs) };
}

const sorted = (numbers: number[]) => numbers.toSorted((a, b) => a - b);

describe.each(PLACES)('fanIn with a job, into $place', ({ Account }) => {
  it('merges each input once across a power cut and two racing reruns, until it is cleared', {
    tags: ['long'],
  }, async () => {
    const first = await boot();
    const totals = first.system.entity(Account, 'totals');
    const run = async ({ system }: any, inputs: unknown) => {
      const { over, computed } = await echoes(system);
      await fanIn(over(inputs), system.entity(Account, 'totals'), 'note', { job: 'j' } as never);
      return computed;
    };
    let next: ReturnType<typeof boot> | undefined;
    async function* cutShort() {
      yield* range(60);
      await expect.poll(async () => (await seenBy(totals)).length).toBeGreaterThan(30);
      yield* [60, 61, 62];
      next = first.crash();
      yield* [63, 64];
    }
    await expect(run(first, cutShort())).rejects.toMatchObject({ code: 'STORE_FAILED' });

    const second = await next!;
    const again = second.system.entity(Account, 'totals');
    for (const computed of await Promise.all([run(second, range(100)), run(second, range(100))])) {
      expect(computed.length).toBeLessThan(70);
    }
    expect(sorted(await seenBy(again))).toEqual(range(100));

    const third = await second.restart();
    expect(await run(third, range(100))).toEqual([]);
    await clearJob(third.system.entity(Account, 'totals'), 'j');
    expect(sorted(await run(await third.crash(), range(3)))).toEqual(range(3));
  });
});

describe('fanIn with a job', () => {
  const [{ Account }] = PLACES;

  it('sends a result whose merge failed again', async () => {
    const { system } = await boot();
    const { over } = await echoes(system);
    const totals = system.entity(Account, 'totals');
    const run = () => (fanIn as any)(over([1]), totals, 'needsFunds', { job: 'j' });
    await expect(run()).rejects.toThrow('no funds');
    await totals.ask('deposit', 1);
    await run();
    expect([await balanceOf(totals), (await seenBy(totals)).length]).toEqual([1, 1]);
  });

  it('needs a recoverable target and the result of fanOut', async () => {
    const { system } = await boot();
    const { over } = await echoes(system);
    const run = (results: unknown, target: unknown) =>
      (fanIn as any)(results, target, 'note', { job: 'j' });
    await expect(run(over([1]), await system.spawn(Plain))).rejects.toThrow(
      'needs a recoverable target',
    );
    await expect(run([1], system.entity(Account, 'a'))).rejects.toThrow('what fanOut returned');
  });

  it('keeps merged positions as the fewest runs', () => {
    const property = fc.property(fc.array(fc.nat(30), { maxLength: 60 }), (positions) => {
      const ranges: number[] = [];
      for (const position of positions) include(ranges, position);
      const edges = range(32).filter((i) => positions.includes(i) !== positions.includes(i - 1));
      expect(ranges).toEqual(edges);
      expect(range(32).filter((i) => covers(ranges, i))).toEqual(sorted([...new Set(positions)]));
    });
    fc.assert(property, { seed: 1 });
  });
});
