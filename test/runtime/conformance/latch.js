// Holds an actor in a turn until it is let go, with no message to it. It works between any threads.

import { randomUUID } from 'node:crypto';
import { BroadcastChannel } from 'node:worker_threads';

/** The handler of `hold`. */
export function waitAtLatch(name) {
  const channel = new BroadcastChannel(name);
  return new Promise((resolve) => {
    channel.onmessage = () => resolve(channel.close());
    channel.postMessage('held');
  });
}

/** Resolves once `ref` is in a turn, to the function that ends it and resolves when it has ended. */
export async function hold(ref) {
  const name = randomUUID();
  const channel = new BroadcastChannel(name);
  const held = new Promise((resolve) => {
    channel.onmessage = resolve;
  });
  const ended = ref.ask('hold', name).finally(() => channel.close());
  await Promise.race([held, ended]);
  return () => {
    channel.postMessage('open');
    return ended;
  };
}
