import { randomBytes } from 'node:crypto';
import { setTimeout as sleep } from 'node:timers/promises';
import { describe, expect, it } from 'vitest';
import { campaign } from '../../support/campaign.ts';
import { faultyProxy } from '../../support/faulty-proxy.ts';
import { mutant } from '../../support/mutant.ts';
import { seeded } from '../../support/random.ts';
import { echoNode, echoProcess, node, range, send } from './nodes.ts';

const dialOnly = { listen: undefined };
/** For `connect`, which otherwise has only a test's short `unreachableMs`. */
const unhurried = { timeoutMs: 30_000 };
const reasons = ({ downs }: any) => downs.map(({ reason }: any) => reason);
/** The node whose name sorts first chooses the socket, so each story is told both ways round. */
const bothOrders = [
  ['a', 'b'],
  ['b', 'a'],
];

describe('a link', () => {
  it.each(bothOrders)('answers %s, which only dials out, over its own link', async (x, y) => {
    const [dialler, acceptor] = [await node(x, dialOnly), await node(y)];
    expect(await dialler.network.connect(acceptor.url)).toBe(y);
    send(acceptor.network.link(x), 7);
    await expect.poll(() => dialler.values).toEqual([7]);
    expect(dialler.ups).toMatchObject([
      { peer: y, url: acceptor.url, incarnation: acceptor.network.incarnation },
    ]);
  });

  it('takes records while it is still dialling', async () => {
    const [a, b] = [await node('a'), await node('b')];
    for (const value of range(100)) send(a.network.link('b', b.url), value);
    await expect.poll(() => b.values).toEqual(range(100));
  });

  it('sends nothing to another node that answers at the address', async () => {
    const [a, c] = [await node('a', { unreachableMs: 300 }), await node('c')];
    send(a.network.link('b', c.url), 1);
    await expect.poll(() => a.downs).toMatchObject([{ unacknowledged: 1, delivery: 'not-sent' }]);
    expect(a.refusals[0]).toBe("'c' answered, not 'b'");
    expect(c.values).toEqual([]);
  });

  it('carries records of every size, whatever was reserved for them, across cuts', async () => {
    // The same code with a lower limit, so that the longest record is cheap to send.
    const build = await mutant({
      file: 'transports/websocket/frames.js',
      find: 'MAX_RECORD_BYTES = 65 * 2 ** 20',
      replace: 'MAX_RECORD_BYTES = 3 * 2 ** 20',
    }).load('transports/websocket/index.js');
    const [a, b] = [await node('a', dialOnly, build), await node('b', {}, build)];
    const proxy = await faultyProxy(b.url);
    proxy.cutEvery(() => 700_000);
    const link = a.network.link('b', proxy.url);
    const source = Buffer.alloc(link.maxRecordBytes, randomBytes(1021));
    const edges = range(5).flatMap((step) => [65_517 + step, 131_036 + step]);
    const lengths = [0, 1, ...edges, 3, link.maxRecordBytes, 2];
    const got: number[] = [];
    b.receive = (_, { bytes }, offset, length) =>
      got.push(source.compare(bytes, offset, offset + length, 0, length) === 0 ? length : -1);
    for (const [index, length] of lengths.entries()) {
      link.reserve(200_000 * (index % 2));
      const offset = link.reserve(Math.max(length, index % 3 ? 0 : 300_000));
      source.copy(link.memory.bytes, offset, 0, length);
      link.publish(length);
    }
    await expect.poll(() => got).toEqual(lengths);
    await expect.poll(() => link.bufferedBytes).toBe(0);
    expect(proxy.cuts).toBeGreaterThan(3);
    expect(() => link.reserve(link.maxRecordBytes + 1)).toThrow(/Send it in pieces/);
  });

  it.each(range(3))('is one socket after both nodes dial at once (%i)', async () => {
    const [toA, toB] = [await faultyProxy(), await faultyProxy()];
    const [a, b] = [await node('a', { url: toA.url }), await node('b', { url: toB.url })];
    toA.retarget(a.network.acceptor.url);
    toB.retarget(b.network.acceptor.url);
    const joined = Promise.all([a.network.connect(toB.url), b.network.connect(toA.url)]);
    for (const value of range(50)) {
      send(a.network.link('b', toB.url), value);
      send(b.network.link('a', toA.url), value);
      if (value % 5 === 0) await sleep(1);
    }
    expect(await joined).toEqual(['b', 'a']);
    await expect.poll(() => [a.values, b.values]).toEqual([range(50), range(50)]);
    await expect
      .poll(() => [toA.open + toB.open, a.ups[0].connected, b.ups[0].connected])
      .toEqual([1, true, true]);
    expect([a.ups.length, b.ups.length, a.downs, b.downs]).toEqual([1, 1, [], []]);
  });
});

describe('a link that is cut', () => {
  /** Streams numbers through a cutting proxy and back, to the end or to the first fault. */
  async function echoThroughCuts(build: any, url: string, count: number) {
    const proxy = await faultyProxy(url);
    const random = seeded(1);
    proxy.cutEvery(() => 1 + Math.floor(random() * 250_000));
    const a = await node('a', { ...dialOnly, bufferBytes: 100_000 }, build);
    const link = a.network.link('b', proxy.url);
    let [sent, echoed, misplaced] = [0, 0, 0];
    a.receive = (_, { view }, offset) => {
      if (view.getUint32(offset, true) !== echoed++) misplaced++;
    };
    a.drain = () => {
      while (sent < count && link.hasRoom) send(link, sent++);
    };
    a.drain();
    await expect.poll(() => echoed >= count || misplaced > 0 || link.ended).toBe(true);
    return { echoed, misplaced, ended: link.ended, cuts: proxy.cuts };
  }

  campaign(
    'loses, repeats and reorders none of %i records that go there and back',
    { short: 60_000, long: 300_000 },
    async (count) => {
      const b = await echoNode('b');
      const { cuts, ...result } = await echoThroughCuts(undefined, b.url, count);
      expect(result).toEqual({ echoed: count, misplaced: 0, ended: false });
      expect(cuts).toBeGreaterThanOrEqual(count / 10_000);
    },
  );

  it.each([
    ['does not resend', 'this.acknowledge(this.sent);'],
    ['resends what the peer already has', 'this.sent = this.acknowledged;'],
  ])('misplaces records if it %s', async (_, replace) => {
    const build = await mutant(
      {
        file: 'transports/websocket/resend-buffer.js',
        find: /this\.acknowledge\(count\);\s+this\.sent = this\.acknowledged;/,
        replace,
      },
      // Without the checks that would end the session at the first sign of either fault.
      {
        file: 'transports/websocket/resend-buffer.js',
        find: 'if (count === this.acknowledged)',
        replace: 'count = Math.min(count, this.sent); if (count <= this.acknowledged)',
      },
      {
        file: 'transports/websocket/frames.js',
        find: 'number !== this.received + 1',
        replace: '(this.received = number - 1, false)',
      },
    ).load('transports/websocket/index.js');
    const b = await echoNode('b', build);
    expect((await echoThroughCuts(build, b.url, 1_000_000)).misplaced).toBeGreaterThan(0);
  });

  it('keeps its session while both nodes redial and handshakes are cut too', async () => {
    const [toA, toB] = [await faultyProxy(), await faultyProxy()];
    const [a, b] = [await node('a', { url: toA.url }), await node('b', { url: toB.url })];
    const random = seeded(2);
    toA.retarget(a.network.acceptor.url);
    toB.retarget(b.network.acceptor.url);
    for (const proxy of [toA, toB]) proxy.cutEvery(() => 1 + Math.floor(random() * 2500));
    const links = [a.network.link('b', toB.url), b.network.link('a', toA.url)];
    let sent = 0;
    for (; toA.cuts + toB.cuts < 60; sent++) {
      for (const link of links) send(link, sent, 50);
      await sleep(1);
    }
    for (const proxy of [toA, toB]) proxy.cutEvery();
    await expect.poll(() => [a.values, b.values]).toEqual([range(sent), range(sent)]);
    await expect.poll(() => toA.open + toB.open).toBe(1);
    expect([a.ups.length, b.ups.length, a.downs, b.downs]).toEqual([1, 1, [], []]);
  });

  it('is noticed at both ends when it goes silent, and carries on', async () => {
    const timing = { unreachableMs: 1200 };
    const [a, b] = [await node('a', { ...timing, ...dialOnly }), await node('b', timing)];
    const proxy = await faultyProxy(b.url);
    await a.network.connect(proxy.url, unhurried);
    proxy.freeze();
    proxy.refuse();
    send(a.network.link('b'), 1);
    send(b.network.link('a'), 2);
    const silent = expect.stringMatching(/silent/);
    await expect
      .poll(() => [a.interruptions.at(-1), b.interruptions.at(-1)])
      .toEqual([silent, silent]);
    proxy.heal();
    await expect.poll(() => [a.values, b.values]).toEqual([[2], [1]]);
    expect([a.downs, b.downs]).toEqual([[], []]);
  });

  it('does not blame the peer for its own blocked event loop', async () => {
    const b = await echoNode('b');
    const a = await node('a', { unreachableMs: 200 });
    await a.network.connect(b.url, unhurried);
    Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, 300);
    send(a.network.link('b'), 1);
    await expect.poll(() => a.values).toEqual([1]);
    expect(a.downs).toEqual([]);
  });

  it('retries a refused handshake, on connecting and on reconnecting', async () => {
    const [a, b] = [await node('a', dialOnly), await node('b')];
    const proxy = await faultyProxy(b.url);
    proxy.refuse();
    const joined = a.network.connect(proxy.url);
    await expect.poll(() => a.refusals.length).toBeGreaterThan(2);
    proxy.heal();
    expect(await joined).toBe('b');
    proxy.refuse();
    proxy.cut();
    a.refusals.length = 0;
    send(a.network.link('b'), 1);
    await expect.poll(() => a.refusals.length).toBeGreaterThan(2);
    expect(a.refusals[0]).toMatch(/503/);
    proxy.heal();
    await expect.poll(() => b.values).toEqual([1]);
  });
});

describe('a session that one side gives up', () => {
  async function giveUp(x: string, y: string, who: string) {
    const limit = (role: string) => ({ unreachableMs: who === role ? 300 : 60_000 });
    const dialler = await node(x, { ...dialOnly, ...limit('dialler') });
    const acceptor = await node(y, limit('acceptor'));
    const [hasty, patient] = who === 'dialler' ? [dialler, acceptor] : [acceptor, dialler];
    const proxy = await faultyProxy(acceptor.url);
    await dialler.network.connect(proxy.url, unhurried);
    await expect.poll(() => acceptor.ups.length).toBe(1);
    proxy.refuse();
    proxy.cut();
    send(hasty.ups[0], 1);
    send(hasty.ups[0], 2, 100_000);
    send(patient.ups[0], 3);
    await expect.poll(() => reasons(hasty)).toEqual(['unreachable']);
    expect(hasty.downs[0]).toMatchObject({ unacknowledged: 2, delivery: 'unknown' });
    expect(send(hasty.ups[0], 4)).toBe(false);

    proxy.heal();
    await expect.poll(() => [hasty.ups.length, patient.ups.length]).toEqual([2, 2]);
    expect(patient.downs).toMatchObject([{ reason: 'reset', unacknowledged: 1 }]);
    send(hasty.ups[1], 5);
    send(patient.ups[1], 6);
    await expect.poll(() => [patient.values, hasty.values]).toEqual([[5], [6]]);
  }

  it('is over for both, whether that is the dialler or the acceptor', async () => {
    await Promise.all(
      bothOrders.flatMap(([x, y]) => [giveUp(x, y, 'dialler'), giveUp(x, y, 'acceptor')]),
    );
  });
});

describe.each(bothOrders)('a session of %s with %s', (x, y) => {
  it('is not carried on by a process restarted under the same name and port', async () => {
    const first = await echoProcess(y);
    const a = await node(x, dialOnly);
    await a.network.connect(first.url);
    first.child.kill('SIGKILL');
    await first.exited;
    send(a.network.link(y), 1);
    await echoNode(y, undefined, { listen: { port: Number(new URL(first.url).port) } });
    await expect.poll(() => a.ups.length).toBe(2);
    expect(a.downs).toMatchObject([{ reason: 'restarted', unacknowledged: 1 }]);
    expect(a.ups[1].incarnation).not.toBe(a.ups[0].incarnation);
    send(a.network.link(y), 2);
    await expect.poll(() => a.values).toEqual([2]);
  });

  it('is not taken from a live peer by its namesake', async () => {
    const [hub, first, second] = [await node(x), await node(y), await node(y)];
    await first.network.connect(hub.url);
    await expect.poll(() => hub.ups.length).toBe(1);
    const joined = second.network.connect(hub.url);
    await expect.poll(() => second.refusals[0]).toMatch(/another node named .* is still connected/);
    expect(hub.downs).toEqual([]);
    await first.network.close();
    expect(await joined).toBe(x);
  });
});

describe('a peer that stops reading', () => {
  it('fills a bounded buffer, holds up no other peer, and then gets everything', async () => {
    const [b, c] = [await echoProcess('b'), await echoNode('c')];
    const a = await node('a', { bufferBytes: 2 ** 20, unreachableMs: 60_000 });
    await Promise.all([a.network.connect(b.url), a.network.connect(c.url)]);
    b.child.kill('SIGSTOP');
    const link = a.network.link('b');
    let sent = 0;
    a.drain = () => {
      while (sent < 5000 && link.hasRoom) send(link, sent++, 1000);
    };
    a.drain();
    send(a.network.link('c'), 9);
    await expect.poll(() => a.values).toEqual([9]);
    expect(link.bufferedBytes).toBeLessThan(2 ** 20 + 2000);
    expect(sent).toBeLessThan(1100);
    a.values.length = 0;
    b.child.kill('SIGCONT');
    await expect.poll(() => a.values.length).toBe(5000);
    expect(a.values).toEqual(range(5000));
  });

  it('loses its session when writers go on to the hard limit', async () => {
    const proxy = await faultyProxy((await node('b')).url);
    const a = await node('a', { bufferBytes: 2 ** 20, maxBufferBytes: 2 ** 22 });
    await a.network.connect(proxy.url);
    proxy.freeze();
    const link = a.network.link('b');
    let sent = 0;
    while (sent < 10_000 && send(link, sent, 1000)) sent++;
    expect(link.bufferedBytes).toBeLessThan(2 ** 22 + 2 ** 17);
    expect(a.downs).toEqual([]);
    await expect.poll(() => a.downs).toMatchObject([{ reason: 'overflow', unacknowledged: sent }]);
  });
});

describe('closing', () => {
  it('first delivers what was sent, even if it has yet to dial, then says goodbye', async () => {
    const [a, b] = [await node('a'), await node('b')];
    for (const value of range(3000)) send(a.network.link('b', b.url), value, 1000);
    await a.network.close({ timeoutMs: 20_000 });
    expect(b.values).toEqual(range(3000));
    expect(a.downs).toMatchObject([{ reason: 'closed', unacknowledged: 0 }]);
    await expect.poll(() => reasons(b)).toEqual(['left']);
    expect(() => a.network.link('b')).toThrow(/has shut down/);
  });

  it('rejects a connect that is waiting to try again', async () => {
    const a = await node('a', { minRedialMs: 60_000, maxRedialMs: 60_000, unreachableMs: 90_000 });
    const proxy = await faultyProxy();
    const joined = a.network.connect(proxy.url).catch((error: any) => error.code);
    await expect.poll(() => a.refusals.length).toBe(1);
    await a.network.close();
    expect([await joined, proxy.accepted]).toEqual(['SYSTEM_STOPPED', 1]);
  });

  it.each(['linked', 'backing off', 'in a silent handshake'])(
    'lets a process that is %s exit unaided',
    async (state) => {
      const b = await node('b');
      const proxy = await faultyProxy(b.url);
      const a = await echoProcess('a', { ...dialOnly, connect: proxy.url, handshakeMs: 600_000 });
      if (state !== 'linked') {
        proxy.cut();
        if (state === 'backing off') proxy.refuse();
        else proxy.freeze();
        await expect.poll(() => proxy.accepted).toBeGreaterThan(1);
      }
      a.child.disconnect();
      expect(await a.exited).toEqual([0, null]);
    },
  );
});
