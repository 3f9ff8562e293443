import { once } from 'node:events';
import { type AddressInfo, connect, createServer, type Socket } from 'node:net';
import { onTestFinished } from 'vitest';

export type FaultyProxy = Awaited<ReturnType<typeof faultyProxy>>;

/**
 * A TCP proxy from a free loopback port to the loopback port of `target` (which may be given later,
 * through `retarget`), closed when the current test ends. A node behind it that should be reached
 * only this way advertises the proxy's `url`.
 */
export async function faultyProxy(target?: string) {
  const pairs = new Set<{ sockets: Socket[]; frozen: boolean }>();
  let mode: 'forward' | 'refuse' | 'freeze' = 'forward';
  let cutEvery: (() => number) | undefined;
  let untilCut = Infinity;

  const server = createServer({ noDelay: true, allowHalfOpen: true }, (client) => {
    proxy.accepted++;
    client.on('error', () => {});
    if (mode === 'refuse' || !target) {
      client.resume().end('HTTP/1.1 503 Service Unavailable\r\nconnection: close\r\n\r\n');
      return;
    }
    const port = Number(new URL(target).port);
    const upstream = connect({ port, host: '127.0.0.1', noDelay: true, allowHalfOpen: true });
    upstream.on('error', () => {});
    const pair = { sockets: [client, upstream], frozen: mode === 'freeze' };
    pairs.add(pair);
    for (const [from, to] of [pair.sockets, [upstream, client]]) {
      from.on('data', (chunk: Buffer) => {
        if (pair.frozen) return void from.pause();
        if (from === client) proxy.onData?.(chunk);
        if (chunk.length >= untilCut) {
          to.write(chunk.subarray(0, untilCut));
          untilCut = cutEvery?.() ?? Infinity;
          proxy.cut();
          return;
        }
        untilCut -= chunk.length;
        if (to.write(chunk)) return;
        from.pause();
        to.once('drain', () => from.resume());
      });
      from.on('end', () => pair.frozen || to.end());
      from.on('close', () => {
        if (pair.frozen) return;
        to.destroySoon();
        pairs.delete(pair);
      });
    }
  });
  await once(server.listen(0, '127.0.0.1'), 'listening');

  const proxy = {
    url: `ws://127.0.0.1:${(server.address() as AddressInfo).port}`,
    /** How many connections have been accepted, and how many cut. */
    accepted: 0,
    cuts: 0,
    /** Sees what diallers send. */
    onData: undefined as ((chunk: Buffer) => void) | undefined,
    get open() {
      return pairs.size;
    },
    retarget(url: string) {
      target = url;
    },
    /** Destroys every connection, with whatever it has in flight. */
    cut() {
      for (const { sockets } of pairs) {
        proxy.cuts++;
        for (const socket of sockets) socket.destroy();
      }
      pairs.clear();
    },
    /** Cuts in mid-chunk each time `bytes()` more have passed. With no argument, stops. */
    cutEvery(bytes?: () => number) {
      cutEvery = bytes;
      untilCut = bytes?.() ?? Infinity;
    },
    /** Present and new connections go silent for good: nothing passes, not even a close. */
    freeze() {
      mode = 'freeze';
      for (const pair of pairs) pair.frozen = true;
    },
    /** New connections get an HTTP 503. */
    refuse() {
      mode = 'refuse';
    },
    /** New connections work again. */
    heal() {
      mode = 'forward';
    },
  };
  onTestFinished(() => {
    proxy.cut();
    server.close();
  });
  return proxy;
}
