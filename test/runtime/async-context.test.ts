import { AsyncLocalStorage } from 'node:async_hooks';
import { pino } from 'pino';
import { defineActor } from 'postlane';
import { expect, it } from 'vitest';
import { mutant } from '../support/mutant.ts';
import { runProgram, testSystem } from '../support/system.ts';

const request = new AsyncLocalStorage();

it('shows actors no store though postlane was imported and started within a request', async () => {
  const { load } = mutant();
  const whose: unknown[] = [];
  await request.run('first', async () => {
    const postlane = await load('runtime/index.js');
    const { system } = await testSystem({}, postlane.createSystem);
    const started = () => whose.push(request.getStore());
    await system.spawn(postlane.defineActor({ name: 'Witness', started, on: {} }));
  });
  expect(whose).toEqual([undefined]);
});

it('shows no store to the logger or subscribers of an event', async () => {
  const seen: unknown[] = [];
  const mixin = () => ({ count: seen.push(request.getStore()) });
  const { system } = await testSystem({ logger: pino({ level: 'warn', mixin }, { write() {} }) });
  system.events.subscribe(() => seen.push(request.getStore()));
  const Stuck = defineActor({ name: 'Stuck', on: { hang: () => new Promise(() => {}) } });
  const stuck = await system.spawn(Stuck);
  stuck.tell('hang');
  request.run('sender', () => stuck.tell('hang'));
  await request.run('stopper', () => stuck.stop({ timeoutMs: 1 }).catch(() => {}));
  expect(seen).toEqual([undefined, undefined]);
});

it('keeps the first store of a process to the turn that entered it', async () => {
  const { stdout } = await runProgram(new URL('./fixtures/first-store.js', import.meta.url));
  expect(JSON.parse(stdout)).toEqual(['none', 'mine', 'none']);
});
