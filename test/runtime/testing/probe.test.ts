import { createProbe } from 'postlane/testing';
import { expect, it } from 'vitest';
import { testSystem, upTo } from '../../support/system.ts';
import { Relay } from './actors.js';
import { steppedSystem } from './systems.ts';

const PATIENTLY = { timeoutMs: 50_000 };
const failure = (text: RegExp) => ({ code: 'PROBE_FAILED', message: expect.stringMatching(text) });

it('receives in order from a real worker, and answers or fails its asks', async () => {
  const { system } = await testSystem();
  const probe = createProbe(system);
  const relay = await system.spawn(Relay, { place: 'worker' });
  const first = probe.expect('got', PATIENTLY);
  for (const value of [1, 2]) relay.tell('pass', { to: probe.ref, value });
  const told = await first;
  expect(told).toMatchObject({ payload: 1, isAsk: false });
  expect(() => told.reply(0)).toThrow(/not sent with `ask`/);
  expect(await probe.next(PATIENTLY)).toMatchObject({ name: 'got', payload: 2 });

  const answer = relay.ask('question', { to: probe.ref, value: 'tea' });
  const asked = await probe.expect('price', PATIENTLY);
  expect(asked).toMatchObject({ payload: 'tea', isAsk: true });
  asked.reply(3);
  expect(await answer).toBe(3);

  const refusal = relay.ask('question', { to: probe.ref });
  (await probe.next(PATIENTLY)).fail(new RangeError('sold out'));
  await expect(refusal).rejects.toEqual(new RangeError('sold out'));
});

it('says what it expected and what came, and loses nothing to a wait that timed out', async () => {
  const { system } = await testSystem();
  const probe = createProbe(system);
  await expect(probe.expect('done', { timeoutMs: 5 })).rejects.toMatchObject(
    failure(/expected "done", and nothing came within 5 ms/),
  );
  probe.ref.tell('other', { n: 1 });
  await expect(probe.expect('done', PATIENTLY)).rejects.toMatchObject(
    failure(/expected "done", but received "other" with { n: 1 }/),
  );
  await probe.expectSilence(5);
  const silence = probe.expectSilence(30_000);
  probe.ref.tell('noise');
  await expect(silence).rejects.toMatchObject(failure(/expected silence, but received "noise"/));

  const stopped = expect(probe.next(PATIENTLY)).rejects.toMatchObject(failure(/stopped/));
  expect(await system.shutdown()).toEqual({ unfinished: [] });
  await stopped;
  expect(() => createProbe(system)).toThrow(/shut down/);
  expect(() => createProbe({} as any)).toThrow(/system must be/);
});

it('settles a test system before it vouches for silence', async () => {
  const system = await steppedSystem();
  const probe = createProbe(system);
  const relay = await system.spawn(Relay);
  await probe.expectSilence();
  for (const _ of upTo(50)) relay.tell('thread');
  relay.tell('pass', { to: probe.ref, value: 'late' });
  await expect(probe.expectSilence()).rejects.toMatchObject(failure(/'late'/));
});

it('pushes back on senders when nobody reads it', async () => {
  const { system } = await testSystem();
  const probe = createProbe(system);
  for (const n of upTo(200_000)) await probe.ref.send('n', n);
  expect(() => probe.ref.tell('n', -1)).toThrow(/unhandled messages/);
  expect((await probe.next(PATIENTLY)).payload).toBe(0);
  await system.shutdown({ timeoutMs: 0 });
});
