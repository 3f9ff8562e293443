import { fork } from 'node:child_process';
import { randomUUID } from 'node:crypto';
import { once } from 'node:events';
import { createSystem } from '../harness/postlane.js';
import { message, rate, totalOf } from '../harness/timing.js';
import { Adder } from './actors.js';

/** Starts remote-process.js, and resolves once it listens. It exits when this process lets go. */
async function startRemote(setting) {
  const child = fork(new URL('./remote-process.js', import.meta.url), { execArgv: [] });
  child.send(setting);
  const [url] = await once(child, 'message');
  const close = async () => {
    child.disconnect();
    await once(child, 'exit');
  };
  return { url, close };
}

/** A side that calls `run` with an Adder on a node in another process. */
export async function remoteAdderSide(options, run) {
  const secret = randomUUID();
  const remote = await startRemote({ secret });
  const system = await createSystem({ node: { name: 'sender', secret } });
  const node = await system.connect(remote.url);
  const adder = await system.spawn(Adder, { ...options, place: { node } });
  return { run: () => run(adder), close: () => system.shutdown().then(remote.close) };
}

const HIGH_WATER_BYTES = 2 ** 20;

/** `ws` with one JSON frame a message, to another process. It waits whenever the socket is behind. */
export async function wsSide({ size }) {
  const { WebSocket } = await import('ws');
  const remote = await startRemote({});
  const socket = new WebSocket(remote.url);
  await once(socket, 'open');
  const work = async () => {
    for (let i = 0; i < size; i++) {
      const text = JSON.stringify(message(i));
      if (socket.bufferedAmount < HIGH_WATER_BYTES) socket.send(text);
      else await new Promise((sent) => socket.send(text, sent));
    }
    socket.send(JSON.stringify({ type: 'take' }));
    const [total] = await once(socket, 'message');
    return JSON.parse(total);
  };
  const close = () => {
    socket.terminate();
    return remote.close();
  };
  return { run: () => rate(size, work, totalOf(size)), close };
}
