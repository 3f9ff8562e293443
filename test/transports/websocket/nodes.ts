import { fork } from 'node:child_process';
import { once } from 'node:events';
import { onTestFinished } from 'vitest';
import * as built from '../../../dist/transports/websocket/index.js';

export const secret = 'a secret that only the tests know';

export function send(link: any, value: number, length = 4) {
  const offset = link.reserve(length);
  if (offset < 0) return false;
  link.memory.bytes.fill(0, offset, offset + length);
  link.memory.view.setUint32(offset, value, true);
  link.publish(length);
  return true;
}

/** A network that notes all it hears. `values` holds the first word of each record. */
export async function node(name: string, options: any = {}, { openNetwork }: any = built) {
  const heard = {
    values: [] as number[],
    ups: [] as any[],
    downs: [] as any[],
    refusals: [] as string[],
    interruptions: [] as string[],
    drain() {},
    receive(_link: any, memory: any, offset: number, _length: number) {
      heard.values.push(memory.view.getUint32(offset, true));
    },
  };
  const network = await openNetwork(
    { name, secret, listen: { port: 0 }, minRedialMs: 2, maxRedialMs: 20, ...options },
    {
      session: (link: any) => ({
        up: () => heard.ups.push(link),
        receive: (memory: any, offset: number, length: number) =>
          heard.receive(link, memory, offset, length),
        drain: () => heard.drain(),
        interrupted: (reason: string) => heard.interruptions.push(reason),
        down: (end: any) => heard.downs.push(end),
      }),
      refused: ({ reason }: any) => heard.refusals.push(reason),
    },
  );
  onTestFinished(() => network.close({ timeoutMs: 0 }));
  return Object.assign(heard, { network, url: network.url as string });
}

/** A node that sends the first word of every record back. */
export async function echoNode(name: string, build?: any, options?: any) {
  const echo = await node(name, options, build);
  echo.receive = (link, { view }, offset) => void send(link, view.getUint32(offset, true));
  return echo;
}

/** A node in a process of its own, which sends every record back. */
export async function echoProcess(name: string, options: any = {}) {
  const child = fork(
    new URL('./echo-node.js', import.meta.url),
    [JSON.stringify({ name, secret, listen: { port: 0 }, ...options })],
    { execArgv: [] },
  );
  const exited = once(child, 'exit');
  onTestFinished(() => void child.kill('SIGKILL'));
  const [{ url }] = await once(child, 'message');
  return { child, exited, url: url as string };
}

export const range = (length: number) => Array.from({ length }, (_, index) => index);
