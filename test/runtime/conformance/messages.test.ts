import { randomUUID } from 'node:crypto';
import { describe, it } from 'vitest';
import { upTo } from '../../support/system.ts';
import { hold } from './latch.js';
import actors from './messages.actors.js';
import { isByReference, onEveryPlacement, partiesTo } from './placements.ts';

// Where a test branches, "Differences between placements" in docs/mailboxes.md says why.
onEveryPlacement(
  actors,
  ({ placement, shared }) => {
    const isStored = placement.mailbox === 'recoverable';
    const isLane = placement.mailbox === 'waitFree';
    /** No link or disk is in the way, so a test can afford to send more. */
    const isQuick = !isStored && placement.mailbox !== 'distributed' && !placement.onNode;
    const small = isLane ? { laneBytes: 256 } : { capacity: 7 };

    describe.each(partiesTo(placement))('sent to from $name', (at) => {
      async function start(mailbox?: object) {
        const { spawn, eventsOf } = shared();
        const [sender, target] = await Promise.all([
          spawn('Sender', { at }),
          spawn('Target', { mailbox }),
        ]);
        const attempt = (...call: unknown[]) => sender.ask('attempt', [target, ...call]);
        return { sender, target, attempt, eventsOf };
      }

      it('gets tell, send and ask in call order', async ({ expect }) => {
        const { sender, target } = await start();
        const count = isQuick && !at.onNode ? 3_000 : 60;
        expect(await sender.ask('mix', { target, count })).toEqual(upTo(count));
      });

      it('takes and gives values far larger than a lane or a frame', async ({ expect }) => {
        const { sender, target } = await start(isLane ? { laneBytes: 2 ** 16 } : undefined);
        const bytes = isQuick && !at.onNode ? 2_500_001 : 300_001;
        expect(await sender.ask('sendLarge', { target, bytes })).toEqual([true, 1, true, 2]);
      });

      it('has one ref on each thread, however the ref got there', async ({ expect }) => {
        const { sender, target } = await start();
        expect(await sender.ask('compareRefs', [target, target])).toEqual([true, true, true, true]);
        expect(await sender.ask('ask', [target, 'self'])).toBe(target);
      });

      it('gives an error to the asker, or else to events, and carries on', async ({ expect }) => {
        const { target, attempt, eventsOf } = await start();
        await attempt('tell', 'put', 1);
        expect(await attempt('ask', 'throw', 'asked')).toMatchObject({
          isRangeError: true,
          message: 'asked',
          status: 418,
          stack: expect.stringContaining('messages.actors.js'),
        });
        await attempt('tell', 'throw', 'told');
        await expect
          .poll(() => eventsOf('error'))
          .toMatchObject([{ address: target.address, name: 'throw', error: { message: 'told' } }]);
        expect(await target.ask('take')).toEqual([1]);
      });

      it('outlives errors that can be neither copied nor logged', async ({ expect }) => {
        const { attempt, eventsOf } = await start();
        for (const how of ['frozen', 'method', 'getter']) {
          await attempt('tell', 'throwHostile', how);
          const error = await attempt('ask', 'throwHostile', how);
          expect(error).toMatchObject({ message: 'hostile', status: 1 });
        }
        await expect.poll(() => eventsOf('error')).toHaveLength(3);
      });

      it('refuses a message that it has no handler for', async ({ expect }) => {
        const { attempt, eventsOf } = await start();
        const unknown = { code: 'UNKNOWN_MESSAGE' };
        for (const name of ['nope', 'toString', '__proto__']) {
          expect(await attempt('ask', name)).toMatchObject(unknown);
        }
        await attempt('tell', 'nope');
        await expect.poll(() => eventsOf('error')).toMatchObject([{ error: unknown }]);
      });

      it('refuses values that would have to be copied, and cannot be', async ({ expect }) => {
        const { sender, target } = await start();
        const refusal = (text: string) =>
          isByReference(placement, at)
            ? 'succeeded'
            : { code: 'NOT_SERIALIZABLE', message: expect.stringContaining(text) };
        expect(await sender.ask('sendUncopyable', target)).toMatchObject(
          ['payload.user.save is a function', 'payload', 'payload', 'reply.run is a function'].map(
            refusal,
          ),
        );
      });

      it('takes an id only if it is stored', async ({ expect }) => {
        const { attempt } = await start();
        expect([await attempt('ask', 'echo', 1, { id: 'x' })]).toMatchObject([
          isStored ? 'succeeded' : { code: 'ID_UNSUPPORTED', delivery: 'not-sent' },
        ]);
      });

      it('has dead letters once it is gone, also for a thread new to it', async ({ expect }) => {
        const { target, attempt, eventsOf } = await start();
        await target[isStored ? 'delete' : 'stop']();
        expect(await attempt('tell', 'put', 'told')).toBe('succeeded');
        expect(await attempt('ask', 'put', 'asked')).toMatchObject({
          code: 'ACTOR_STOPPED',
          delivery: 'not-sent',
        });
        expect([await attempt('send', 'put', 'sent')]).toMatchObject([
          isStored ? { code: 'ACTOR_STOPPED', delivery: 'not-sent' } : 'succeeded',
        ]);
        // Sorted, since either the sender's thread or the actor's may report one.
        const letter = { address: target.address, name: 'put', reason: 'actor-stopped' };
        await expect
          .poll(() => eventsOf('dead-letter').sort((a, b) => a.payload.localeCompare(b.payload)))
          .toMatchObject(['asked', 'sent', 'told'].map((payload) => ({ ...letter, payload })));
      });

      if (isStored) return;

      it('stashes messages with their replies, which frees their room', async ({ expect }) => {
        const { sender, target } = await start(small);
        const run = await sender.ask('stashThenOpen', target);
        expect(run).toEqual([upTo(20), [...upTo(20), 'behind']]);
      });

      it('takes the next message when it defers, and replies later', async ({ expect }) => {
        const { sender, target, attempt, eventsOf } = await start();
        const settle = (...how: string[]) => sender.ask('deferThenSettle', [target, ...how]);
        expect(await settle('resolve', 'later')).toBe('later');
        expect(await settle('reject', 'no')).toBe('rejected: no');
        await attempt('tell', 'later');
        await attempt('ask', 'settle', ['reject', 'unheard']);
        await expect
          .poll(() => eventsOf('error'))
          .toMatchObject([{ error: { message: 'unheard' } }]);
      });
    });

    it('gets its args, or has `spawn` reject with its error', async ({ expect }) => {
      const { spawn } = shared();
      const args = new Map([[2n, -0]]);
      expect(await (await spawn('Target', { args })).ask('args')).toEqual(args);
      await expect(spawn('Target', { args: 'refuse' })).rejects.toThrow(RangeError);
    });

    it('is found by its name, which is taken until it is gone', async ({ expect }) => {
      const { spawn, near, definitionOf } = shared();
      const name = randomUUID();
      const definition = definitionOf('Target');
      const lookup = () =>
        near.lookup(definition, name, { node: placement.onNode ? 'far' : undefined });
      expect(await lookup()).toBeUndefined();
      const target = await spawn('Target', { name });
      expect(target.address).toBe(`${definition.name}/${name}`);
      expect(await lookup()).toBe(target);
      expect(await near.lookup(definitionOf('Sender'), name)).toBeUndefined();
      if (placement.onNode) expect(await near.lookup(definition, name)).toBeUndefined();
      const again = await spawn('Target', { name }).catch(({ code }) => code);
      expect(again).toBe(isStored ? target : 'NAME_TAKEN');

      await target.stop();
      expect(await lookup()).toBe(isStored ? target : undefined);
      if (isStored) await target.delete();
      expect(await lookup()).toBeUndefined();
      expect(await (await spawn('Target', { name, args: 'new' })).ask('args')).toBe('new');
    });

    it('holds its own mail, and not its thread, during an async turn', async ({ expect }) => {
      const { spawn } = shared();
      const [target, other] = await Promise.all([spawn('Target'), spawn('Target')]);
      const open = await hold(target);
      const order: string[] = [];
      const behind = target.ask('echo').then(() => order.push('behind'));
      await other.ask('echo').then(() => order.push('other'));
      await Promise.all([open(), behind]);
      expect(order).toEqual(['other', 'behind']);
    });

    it('may tell itself, and gets DEADLOCK if it awaits its own ask or stop', async ({
      expect,
    }) => {
      const target = await shared().spawn('Target');
      for (const name of ['askSelf', 'askSelfLater', 'stopSelf']) {
        await expect(target.ask(name)).rejects.toMatchObject({ code: 'DEADLOCK' });
      }
      if (!isStored) expect(await target.ask('deferSelf')).toBe('fine');
      await target.ask('tellSelf');
      const taken: unknown[] = [];
      const take = async () => taken.push(...(await target.ask('take')));
      await expect.poll(take).toBe(2);
      expect(taken).toEqual(['first', 'told']);
    });

    it('has an id for each message, a signal, and a table that outlives a turn', async ({
      expect,
    }) => {
      const target = await shared().spawn('Target');
      const [first, second] = [await target.ask('ids'), await target.ask('ids')];
      expect(first).toEqual([first[0], first[0], 1]);
      expect(second[0]).not.toBe(first[0]);
      expect(await target.ask('isAborted')).toBe(false);
      const both = new Map(Object.entries({ first: 1, second: 2 }));
      expect(await target.ask('table', ['set', 'second', 2])).toEqual([both, 2]);
      expect(await target.ask('table', ['delete', 'first'])).toEqual([new Map([['second', 2]]), 1]);
    });

    if (!isStored) return;

    it('can neither stash nor defer', async ({ expect }) => {
      const target = await shared().spawn('Target');
      for (const name of ['whenOpen', 'later']) {
        await expect(target.ask(name)).rejects.toMatchObject({ code: 'NOT_ALLOWED' });
      }
    });
  },
  { concurrent: true },
);
