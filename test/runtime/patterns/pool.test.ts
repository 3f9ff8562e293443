import { defineActor } from 'postlane';
import { expect, it, vi } from 'vitest';
import { range, scriptedPool, startSystem } from './stand-ins.ts';

const Notebook = defineActor({
  name: 'Notebook',
  state: (title: string) => [title] as unknown[],
  on: {
    write(line: unknown) {
      this.state.push(line);
    },
    read() {
      return this.state;
    },
    wait: (until: Promise<unknown>) => until,
  },
});

const notebooks = async (options: object) =>
  (await startSystem(0)).pool(Notebook, { args: 'title', ...options });

it('passes over a member that is busy with an ask, or has mail waiting', async () => {
  const pool = await notebooks({ size: 3 });
  let release = (_?: unknown) => {};
  const gate = new Promise((resolve) => {
    release = resolve;
  });
  const busy = pool.ask('wait', gate);
  pool.members[1].tell('wait', gate);
  pool.members[1].tell('wait', gate);
  for (const n of range(4)) await pool.ask('write', n);
  release();
  await busy;
  expect(await pool.broadcast('read')).toEqual([['title'], ['title'], ['title', 0, 1, 2, 3]]);
});

it('gives a key the same member in every release, and spreads keys evenly', async () => {
  const key = vi.fn((payload) => payload);
  const { pool, asked } = await scriptedPool({ size: 4, route: { key } });
  for (const name of ['alice', 'bob', 'carol', 'dave', 17]) pool.ask('x', name);
  expect(asked.splice(0).map(([member]) => member)).toEqual([2, 2, 2, 3, 2]);
  expect(key).toHaveBeenCalledWith('alice', 'x');
  for (const n of range(2000)) pool.ask('x', n * 4);
  for (const m of range(4)) {
    expect(asked.filter(([member]) => member === m).length).toBeGreaterThan(400);
  }
  await expect(pool.ask('x', {})).rejects.toThrow('what route.key returns must be a string');
});

it.each([
  [{}, 2, [{ worker: 0 }, { worker: 1 }]],
  [{ size: 3 }, 2, [{ worker: 0 }, { worker: 1 }, { worker: 0 }]],
  [{}, 0, ['here']],
  [{ place: 'here' }, 2, ['here', 'here']],
  [{ size: 3, place: { nodes: ['a', 'b'] } }, 2, [{ node: 'a' }, { node: 'b' }, { node: 'a' }]],
])('places %j with %i workers', async (options, workers, places) => {
  expect((await scriptedPool(options, { workers })).places).toEqual(places);
});

it('stops the members that started when one cannot', async () => {
  let starts = 0;
  const stopped = vi.fn();
  const state = () => {
    if (++starts === 2) throw new Error('no licence');
  };
  const Fussy = defineActor({ name: 'Fussy', state, stopped, on: {} });
  await expect((await startSystem(0)).pool(Fussy, { size: 3 })).rejects.toThrow('no licence');
  expect(stopped).toHaveBeenCalledTimes(2);
});

it.each([
  [{ size: 0 }, 'size must be'],
  [{ sise: 2 }, "unknown option 'sise'"],
  [{ place: { nodes: [] } }, 'nodes must be a non-empty array'],
  [{ place: { worker: 0 } }, "unknown option 'worker'"],
  [{ route: 'random' }, 'route must be'],
  [{ route: { key: 'id' } }, 'key must be a function'],
])('refuses %j', async (options, text) => {
  await expect(notebooks(options)).rejects.toThrow(text);
});
