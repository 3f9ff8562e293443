import { pino } from 'pino';
import { createSystem, defineActor } from 'postlane';
import { expect, it } from 'vitest';

it('refuses a handler whose second parameter would never be given', () => {
  const on: any = { add: (a: number, b: number) => a + b };
  expect(() => defineActor({ name: 'Adder', on })).toThrow(/on\.add must be .* at most one param/);
});

it('refuses an async state, which would leave a promise in its place', () => {
  expect(() => defineActor({ name: 'Late', state: async () => 0, on: {} })).toThrow('`started`');
});

it('writes a ref into a string as its address', async () => {
  const system = await createSystem();
  const door = await system.spawn(defineActor({ name: 'Door', on: {} }), { name: 'front' });
  expect(`${door}`).toBe('Door/front');
  await system.shutdown();
});

it('logs a peer that has shut down in good order at info', async () => {
  const lines: object[] = [];
  const logger = pino({ level: 'info' }, { write: (line) => lines.push(JSON.parse(line)) });
  const secret = crypto.randomUUID();
  const b = await createSystem({ logger, node: { name: 'b', secret, listen: { port: 0 } } });
  const a = await createSystem({ node: { name: 'a', secret } });
  await a.connect(b.url!);
  await a.shutdown();
  await expect
    .poll(() => lines)
    .toContainEqual(expect.objectContaining({ reason: 'left', level: 30 }));
  await b.shutdown();
});
