import { recoverable } from 'postlane';
import { describe, expect, it } from 'vitest';
import { balanceOf, boot, collect, PLACES, Plain, range, seenBy } from './systems.ts';

describe.each(PLACES)('a recoverable actor on $place', ({ Account, place }) => {
  it('keeps its state, table and refs through a power cut', async () => {
    const first = await boot();
    const alice = first.system.entity(Account, 'alice');
    expect((await alice.ask('thread')) === 0).toBe(place === 'the main thread');
    expect(await alice.ask('deposit', 5)).toBe(5);
    await alice.ask('note', first.system.entity(Account, 'bob'));
    await alice.ask('note', await first.system.spawn(Plain));
    const rows = new Map<unknown, unknown>([
      ['a', [1]],
      [1, [2]],
      ['1', [3]],
      [2n, [4]],
      ['x', []],
    ]);
    await alice.ask('put', rows);
    await alice.ask('append', { key: 'a', item: 'one' });
    await alice.ask('remove', 'x');
    await alice.ask('appendToAll', 'all');

    const { system, events } = await first.crash();
    const bystander = await system.spawn(Plain);
    const again = system.entity(Account, 'alice');
    const { key, balance, seen } = await again.ask('read');
    expect([key, balance]).toEqual(['alice', 5]);
    expect(seen[0]).toBe(system.entity(Account, 'bob'));
    expect(await again.ask('rows')).toEqual(
      new Map<unknown, unknown>([
        ['a', [1, 'one', 'all']],
        [1, [2, 'all']],
        ['1', [3, 'all']],
        [2n, [4, 'all']],
      ]),
    );
    await again.ask('noteAll');
    expect(await seenBy(seen[0])).toEqual(['alice']);
    await expect.poll(() => events.filter(({ type }) => type === 'dead-letter').length).toBe(1);
    expect(await bystander.ask('read')).toEqual([]);
  });

  it('undoes the state, table, timers and sends of a turn that throws', async () => {
    const { system } = await boot();
    const [alice, bob] = ['alice', 'bob'].map((key) => system.entity(Account, key));
    const plain = await system.spawn(Plain);
    await alice.ask('put', [['kept', 1]]);
    for (const to of [bob, plain]) {
      const error = await alice.ask('spoil', to).catch((caught: unknown) => caught);
      expect(error).toBeInstanceOf(RangeError);
      expect(error.detail).toBe(7);
      await expect(
        alice.ask('relay', { to, name: 'note', payload: 'undone', fails: true }),
      ).rejects.toThrow('my mind');
      await alice.ask('relay', { to, name: 'note', payload: 'sent' });
    }
    await expect(alice.ask('unstorable')).rejects.toThrow('state.balance is a function');
    await expect(alice.ask('nonsense')).rejects.toMatchObject({ code: 'UNKNOWN_MESSAGE' });
    expect(await alice.ask('read')).toMatchObject({ balance: -2, seen: [] });
    expect(await alice.ask('rows')).toEqual(new Map([['kept', 1]]));
    expect(await seenBy(bob)).toEqual(['sent']);
    await expect.poll(() => plain.ask('read')).toEqual(['sent']);
  });

  it('keeps a turn to itself', async () => {
    const { system } = await boot();
    const [alice, bob] = ['alice', 'bob'].map((key) => system.entity(Account, key));
    const where = place === 'a worker' ? 'worker' : 'here';
    const plain = await system.spawn(Plain, { place: where });
    // If the plain actor's send joined the turn, bob would not have it until the turn had ended.
    await alice.ask('call', {
      to: plain,
      name: 'call',
      payload: { to: bob, name: 'note', payload: 1 },
    });
    await alice.ask('call', { to: plain, name: 'noteLater', payload: { to: bob, payload: 2 } });
    await expect(alice.ask('later', { to: bob, payload: 3 })).rejects.toThrow('timeout was set');
    await expect.poll(() => seenBy(bob)).toEqual([1, 2, 3]);
  });

  it('refuses what cannot be stored or would wait for itself', async () => {
    const { system } = await boot();
    const [alice, bob] = ['alice', 'bob'].map((key) => system.entity(Account, key));
    const codeOf = (name: string, payload?: unknown) =>
      alice.ask(name, payload).catch(({ code }: any) => code);
    for (const method of ['spawn', 'watch', 'stash', 'defer']) {
      expect(await codeOf('use', { method })).toBe('NOT_ALLOWED');
    }
    expect(await codeOf('callSelf')).toBe('DEADLOCK');
    expect(await codeOf('call', { to: bob, name: 'deposit', payload: 1, tellsFirst: true })).toBe(
      'NOT_ALLOWED',
    );
    expect(await codeOf('cheat')).toBe('NOT_ALLOWED');
    expect(await codeOf('put', [[{}, 1]])).toBe('NOT_SERIALIZABLE');
    expect(await codeOf('use', { method: 'after', args: [-1, 'note'] })).toBe('BAD_OPTION');
    expect(() => alice.tell('note', { save() {} })).toThrow('payload.save is a function');
    expect([await balanceOf(alice), await balanceOf(bob)]).toEqual([0, 0]);
  });

  it('runs a message with an id once, and tells what became of it', async () => {
    const first = await boot();
    let alice = first.system.entity(Account, 'alice');
    const before = await alice.outcome('a');
    expect(before.status).toBe('absent');
    expect(Date.now() - before.since).toBeGreaterThanOrEqual(24 * 3_600_000);
    const repeats = range(3).map(() => alice.ask('deposit', 10, { id: 'a' }));
    expect(await Promise.all(repeats)).toEqual([10, 10, 10]);
    await expect(alice.ask('spoil', undefined, { id: 'b' })).rejects.toThrow('spoiled');
    await alice.send('deposit', 1, { id: { sender: 's', seq: 1 } });

    const { system } = await first.crash();
    alice = system.entity(Account, 'alice');
    expect(await alice.ask('deposit', 10, { id: 'a' })).toBe(10);
    expect(await alice.ask('deposit', 1, { id: { sender: 's', seq: 1 } })).toBe(11);
    expect(await alice.outcome('a')).toEqual({ status: 'done', reply: 10 });
    expect(await alice.outcome('b')).toMatchObject({
      status: 'failed',
      error: { message: 'spoiled' },
    });
    await expect(alice.ask('spoil', undefined, { id: 'b' })).rejects.toThrow(RangeError);
    await expect(alice.send('deposit', 11, { id: 'a' })).rejects.toMatchObject({
      code: 'ID_CONFLICT',
    });
    await expect(alice.send('deposit', 1, { id: { sender: 's', seq: 3 } })).rejects.toMatchObject({
      code: 'SEQUENCE_GAP',
    });
    for (const id of ['', 7, { sender: 's', seq: 0 }]) {
      await expect(alice.send('deposit', 1, { id })).rejects.toMatchObject({ code: 'BAD_OPTION' });
    }
    expect(await alice.outcome({ sender: 's', seq: 2 })).toEqual({ status: 'absent', since: 0 });
    expect(await system.entity(Account, 'bob').ask('deposit', 3, { id: 'a' })).toBe(3);

    const relay = { to: alice, name: 'deposit', payload: 100, id: 'from a turn' };
    for (const key of ['bob', 'carol']) await system.entity(Account, key).ask('relay', relay);
    await system.entity(Account, 'carol').ask('call', { to: alice, name: 'read' });
    await system.entity(Account, 'bob').ask('call', { to: alice, name: 'read' });
    expect(await balanceOf(alice)).toBe(111);
  });

  it('is sent to from any thread, in each sender’s order, within its capacity', async () => {
    const { system } = await boot();
    const where = place === 'a worker' ? 'worker' : 'here';
    const mailbox = recoverable({ capacity: 4 });
    const spawn = (name: string) =>
      system.spawn(Account, { name, args: name, place: where, mailbox });
    const senders = [
      await system.spawn(Plain, { place: 'worker' }),
      await system.spawn(Plain),
      await spawn('sender'),
    ];
    for (const [index, sender] of senders.entries()) {
      const to = await spawn(`target-${index}`);
      await sender.ask('flood', { to, count: 30 });
      expect(await seenBy(to)).toEqual(range(30));
    }
    const to = await spawn('full');
    await expect(senders[2].ask('burst', { to, count: 5 })).rejects.toMatchObject({
      code: 'MAILBOX_FULL',
    });
    for (const i of range(4)) to.tell('note', i);
    expect(() => to.tell('note', 'no room')).toThrow('4 unhandled messages');
    const withdrawn = new AbortController();
    const waiting = [
      to.send('note', 4),
      to.send('note', 'withdrawn', { signal: withdrawn.signal }),
      to.ask('note', 5),
    ];
    withdrawn.abort();
    await expect(waiting[1]).rejects.toMatchObject({ code: 'ABORTED', delivery: 'not-sent' });
    await waiting[2];
    expect(await seenBy(to)).toEqual(range(6));
  });

  it('keeps a failure that nobody awaited, to be sent again or discarded', async () => {
    const first = await boot();
    const poor = first.system.entity(Account, 'poor');
    poor.tell('needsFunds', 1);
    await poor.send('needsFunds', 2);
    await expect(poor.ask('needsFunds', 3)).rejects.toThrow('no funds');
    await expect.poll(() => first.events.filter(({ type }) => type === 'error').length).toBe(2);

    const { system } = await first.crash();
    const kept = (await collect(system.failures())).sort((a, b) => a.payload - b.payload);
    expect(kept).toMatchObject(
      [1, 2].map((payload) => ({
        address: poor.address,
        name: 'needsFunds',
        payload,
        error: { message: 'no funds' },
      })),
    );
    const rich = system.entity(Account, 'poor');
    await rich.ask('deposit', 1);
    expect(await Promise.all([kept[0].resend(), kept[0].resend(), kept[1].discard()])).toEqual([
      true,
      false,
      true,
    ]);
    expect(await seenBy(rich)).toEqual([kept[0].messageId]);
    expect(await collect(system.failures(rich))).toEqual([]);
  });

  it('fires stored timers after a power cut, unprompted, and none that was cancelled', async () => {
    const first = await boot();
    const alice = first.system.entity(Account, 'alice');
    await alice.ask('replaceQueuedTimer');
    const after = (...args: unknown[]) => alice.ask('use', { method: 'after', args });
    await after(2 ** 40, 'note', 'far off');
    await after(2 ** 40, 'note', 'replaced', { key: 'k' });
    await after(
      100,
      'relay',
      { to: first.system.entity(Account, 'bob'), name: 'note', payload: 'woke' },
      { key: 'k' },
    );

    const { system } = await first.crash();
    await expect.poll(() => seenBy(system.entity(Account, 'bob'))).toEqual(['woke']);
    const again = system.entity(Account, 'alice');
    expect(await again.ask('use', { method: 'every', args: [1, 'deposit', 1] })).toBe('deposit');
    await expect.poll(() => balanceOf(again)).toBeGreaterThan(3);
    await again.ask('use', { method: 'cancel', args: ['deposit'] });
    const balance = await balanceOf(again);
    await again.ask('slow', 10);
    expect(await again.ask('read')).toMatchObject({ balance, seen: [] });
  });

  it('is found by name, stopped, watched and deleted', async () => {
    const first = await boot();
    const options = {
      name: 'n',
      place: place === 'a worker' ? 'worker' : 'here',
      mailbox: recoverable(),
    };
    await first.system.spawn(Account, { ...options, args: 'first' });

    const second = await first.crash();
    const { system } = second;
    const found = await system.lookup(Account, 'n');
    expect(await system.lookup(Account, 'other')).toBeUndefined();
    expect(await system.spawn(Account, { ...options, args: 'ignored' })).toBe(found);
    const watcher = await system.spawn(Plain, { place: 'worker' });
    await watcher.ask('watch', found);
    found.tell('deposit', 1);
    await found.stop();
    await expect.poll(() => watcher.ask('read')).toEqual(['stopped']);
    expect(await found.ask('read')).toMatchObject({ key: 'first', balance: 1 });
    await found.delete();
    await expect(found.ask('read')).rejects.toMatchObject({ code: 'ACTOR_STOPPED' });

    const entity = system.entity(Account, 'e');
    await entity.ask('put', [['k', 1]], { id: 'x' });
    entity.tell('deposit', 1);
    await Promise.all([entity.delete(), entity.send('deposit', 10)]);

    const third = await second.crash();
    expect(await third.system.lookup(Account, 'n')).toBeUndefined();
    const reborn = third.system.entity(Account, 'e');
    expect([await balanceOf(reborn), await reborn.ask('rows')]).toEqual([10, new Map()]);
    expect(await reborn.outcome('x')).toMatchObject({ status: 'absent' });
  });
});
