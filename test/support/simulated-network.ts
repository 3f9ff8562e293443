import * as built from '../../dist/mailboxes/distributed/index.js';
import { Decoder, Encoder } from '../../dist/transports/codec/index.js';
import { seeded } from './random.ts';

const UNREACHABLE_MS = 200;

interface Pair {
  /** The session that is alive, and the one that each end believes in. */
  session: number;
  believed: Record<string, number>;
  /** When the last message from each end arrives. */
  busyUntil: Record<string, number>;
  isGivingUp: boolean;
}

/**
 * Nodes of distributed queues in virtual time, replayable from a seed. It keeps a link's promise and
 * no more: within a session messages arrive once and in order, however late; a session may end with
 * any of them lost, and each end hears of that in its own time, before anything from the next.
 */
export function simulatedNetwork(
  seed: number,
  { build = built, delay, replicaBytes }: { build?: any; delay?: any; replicaBytes?: number } = {},
) {
  const random = seeded(seed);
  // Mostly quick, sometimes as slow as a reconnect.
  const delayMs = delay ?? (() => (random() < 0.1 ? 20 * random() : random()));
  const [encoder, decoder] = [new Encoder(), new Decoder()];
  const events: { at: number; task?: () => void }[] = [];
  const nodes = new Map<string, any>();
  const dead = new Set<string>();
  const frozen = new Map<string, (() => void)[]>();
  const pairs = new Map<string, Pair>();

  function schedule(at: number, task: () => void) {
    const event: (typeof events)[number] = { at, task };
    events.splice(events.findLastIndex((other) => other.at <= at) + 1, 0, event);
    return () => {
      event.task = undefined;
    };
  }

  /** Runs `task` on a node, unless that run of it is over. A frozen node runs it on thawing. */
  function on(name: string, run: unknown, task: () => void) {
    if (frozen.has(name)) frozen.get(name)!.push(() => on(name, run, task));
    else if (run && nodes.get(name) === run) task();
  }

  function pairOf(a: string, b: string) {
    const key = [a, b].sort().join();
    const fresh = { believed: { [a]: 0, [b]: 0 }, busyUntil: { [a]: 0, [b]: 0 } };
    if (!pairs.has(key)) pairs.set(key, { session: 0, isGivingUp: false, ...fresh });
    return pairs.get(key)!;
  }

  function catchUp(name: string, peer: string, isGone = false) {
    const pair = pairOf(name, peer);
    if (pair.believed[name] === pair.session) return;
    pair.believed[name] = pair.session;
    nodes.get(name).peerDown(peer, isGone);
  }

  function send(from: string, to: string, message: any) {
    network.onSend?.(from, to, message);
    const pair = pairOf(from, to);
    if (dead.has(to)) {
      if (pair.isGivingUp) return;
      pair.isGivingUp = true;
      schedule(network.now + UNREACHABLE_MS, () => {
        pair.isGivingUp = false;
        network.sever(from, to);
      });
      return;
    }
    const [session, bytes] = [pair.believed[from], encoder.encode(message, 'message')];
    const target = network.node(to);
    pair.busyUntil[from] = Math.max(pair.busyUntil[from], network.now + delayMs(from, to));
    schedule(pair.busyUntil[from], () =>
      on(to, target, () => {
        if (session !== pair.session) return;
        catchUp(to, from);
        target.receive(from, decoder.decode(bytes));
      }),
    );
  }

  const network = {
    now: 0,
    random,
    onSend: undefined as ((from: string, to: string, message: any) => void) | undefined,

    /** The node of that name, started on first use. */
    node(name: string): any {
      if (nodes.has(name)) return nodes.get(name);
      const after = (ms: number, task: () => void) => {
        let isLive = true;
        const cancel = schedule(network.now + ms, () => on(name, run, () => isLive && task()));
        return () => {
          isLive = false;
          cancel();
        };
      };
      const run = new build.QueueNode({
        name,
        random,
        replicaBytes,
        send: (to: string, message: unknown) => send(name, to, message),
        clock: { now: () => 0, after, soon: (task: () => void) => after(0, task) },
      });
      nodes.set(name, run);
      return run;
    },

    after: (ms: number, task: () => void) => schedule(network.now + ms, task),

    /** Ends the session between two nodes. */
    sever(a: string, b: string) {
      pairOf(a, b).session++;
      for (const [name, peer] of [
        [a, b],
        [b, a],
      ]) {
        const run = nodes.get(name);
        network.after(10 * random(), () => on(name, run, () => catchUp(name, peer)));
      }
    },

    freeze: (name: string) => void frozen.set(name, []),

    thaw(name: string) {
      const tasks = frozen.get(name)!;
      frozen.delete(name);
      for (const task of tasks) task();
    },

    kill(name: string) {
      nodes.delete(name);
      dead.add(name);
      for (const peer of nodes.keys()) network.sever(name, peer);
    },

    /** Starts a killed node again, empty. Its peers learn that the old one is gone, if `isNoticed`. */
    restart(name: string, { isNoticed = true } = {}) {
      dead.delete(name);
      for (const peer of nodes.keys()) {
        const pair = pairOf(name, peer);
        pair.believed[name] = ++pair.session;
        catchUp(peer, name, isNoticed);
      }
    },

    /** Runs until `done`, and throws if that takes more than `limitMs` of virtual time. */
    runUntil(done: () => unknown, limitMs = 600_000) {
      const limit = network.now + limitMs;
      while (!done()) {
        const event = events.shift();
        if (!event || event.at > limit) throw new Error(`Stuck at ${network.now} ms, seed ${seed}`);
        if (!event.task) continue;
        network.now = event.at;
        event.task();
      }
    },

    runFor(ms: number) {
      let isOver = false;
      network.after(ms, () => {
        isOver = true;
      });
      network.runUntil(() => isOver, ms + 1);
    },

    /** True when no message is under way and no timer is set. */
    get isQuiet() {
      return events.every(({ task }) => !task);
    },
  };
  return network;
}
