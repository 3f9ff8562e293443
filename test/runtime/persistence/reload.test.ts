import { createRequire } from 'node:module';
import { createSystem, defineActor, recoverable } from 'postlane';
import { createTestSystem, memoryStore } from 'postlane/testing';
import { describe, expect, it } from 'vitest';
import { Account, boot, range } from './systems.ts';

// Node's own `import`, as the test runner's would drop the query from `import.meta.url`.
const nativeImport = createRequire(import.meta.url)('./native-import.cjs');
let loads = 0;
const load = (query: string): Promise<any> =>
  nativeImport(new URL(`reloaded.js?${query}&load=${++loads}`, import.meta.url).href);
const refused = (text: string) =>
  expect.objectContaining({ code: 'BAD_DEFINITION', message: expect.stringContaining(text) });

describe('a module that is evaluated twice', () => {
  it.each(['Counter', 'Homebound', 'OnWorker'])(
    'reaches one %s through either copy, and runs the later from the next load',
    async (name) => {
      const [First, Second] = [(await load('copy=1'))[name], (await load('copy=2'))[name]];
      const { system } = await boot(undefined, { actors: [First] });
      const ref = system.entity(First, 'a');
      expect([await ref.ask('add'), await system.entity(Second, 'a').ask('add')]).toEqual([1, 2]);
      expect(await ref.ask('copy')).toBe('1');
      await ref.stop();
      expect(await system.entity(First, 'a').ask('copy')).toBe('2');
      const spawn = (copy: unknown) => system.spawn(copy, { name: 'b', mailbox: recoverable() });
      await (await spawn(Second)).ask('add');
      await (await spawn(First)).ask('add');
      expect(await (await system.lookup(First, 'b')).ask('add')).toBe(3);
    },
  );

  it('may have both copies in `actors`, also in a test system', async () => {
    const actors = [(await load('copy=1')).Counter, (await load('copy=2')).Counter];
    await using system: any = await createTestSystem({ actors, store: memoryStore() });
    expect(await system.entity(actors[0], 'a').ask('copy')).toBe('2');
  });

  it('spawns, finds and pools on a node that lists the other copy', async () => {
    const [First, Second] = [(await load('copy=1')).Counter, (await load('copy=2')).Counter];
    const secret = 'only for tests';
    const node = { name: 'b', secret, listen: { port: 0 } };
    const { system: b } = await boot(undefined, { actors: [First], node });
    await using a: any = await createSystem({ logger: false, node: { name: 'a', secret } });
    await a.connect(b.url);
    const place = { node: 'b' };
    await b.entity(Second, 'e').ask('add');
    await a.spawn(Second, { name: 's', place, mailbox: recoverable() });
    expect(await (await a.lookup(Second, 'e', place)).ask('add')).toBe(2);
    await a.spawn(Second, { name: 'plain', place });
    expect(await (await b.lookup(Second, 'plain')).ask('copy')).toBe('1');
    expect(await (await b.pool(Second, { size: 1, place: 'here' })).ask('copy')).toBe('2');
  });

  it('is known by its `module` when a bundler evaluates it under one URL', async () => {
    const module = 'file:///app/counter.js';
    const Before = defineActor({ name: 'Edited', module, on: { which: () => 'before' } });
    const { system } = await boot(undefined, { actors: [Before] });
    const After = defineActor({ name: 'Edited', module, on: { which: () => 'after' } });
    expect(await system.entity(After, 'a').ask('which')).toBe('after');
  });

  it.each(['version=2', 'readOnly=copy'])('is refused if it changes to %s', async (change) => {
    const { system } = await boot(undefined, { actors: [(await load('')).Counter] });
    const { Counter } = await load(change);
    expect(() => system.entity(Counter, 'a')).toThrow(refused(change.split('=')[0]));
  });
});

describe('two different definitions of one name', () => {
  it.each([
    { from: 'two modules', modules: ['file:///app/a.js', 'file:///app/b.js'] },
    { from: 'one module', modules: ['file:///app/a.js', 'file:///app/a.js'] },
    { from: 'no module', modules: [undefined, undefined] },
  ])('are refused, from $from', async ({ modules }) => {
    const One = defineActor({ name: 'Twin', module: modules[0] as string, on: { a() {} } });
    const Other = defineActor({ name: 'Twin', module: modules[1] as string, on: { b() {} } });
    await expect(boot(undefined, { actors: [One, Other] })).rejects.toEqual(refused('Rename one'));
    const { system } = await boot(undefined, { actors: [One] });
    expect(() => system.entity(Other, 'a')).toThrow(refused('Rename one'));
  });
});

describe('spawning a stored actor that is running', () => {
  it.each(['here', 'worker', { node: 'b' }])('reattaches, with place %j', async (place) => {
    const secret = 'only for tests';
    const b = await boot(undefined, { node: { name: 'b', secret, listen: { port: 0 } } });
    const { system } = await boot(undefined, { node: { name: 'a', secret } });
    await system.connect(b.system.url);
    const spawn = () =>
      system.spawn(Account, { name: 'x', args: 'x', place, mailbox: recoverable() });
    const deposit = async () => (await spawn()).ask('deposit', 1);
    expect((await Promise.all(range(3).map(deposit))).toSorted()).toEqual([1, 2, 3]);
    expect(await deposit()).toBe(4);
    const stopping = (await spawn()).stop();
    expect((await Promise.all(range(2).map(deposit))).toSorted()).toEqual([5, 6]);
    await stopping;
  });
});
