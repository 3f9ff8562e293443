import { fork } from 'node:child_process';
import { once } from 'node:events';
import { pino } from 'pino';
import type { SystemEvent } from 'postlane';
import * as postlane from 'postlane';
import { afterAll, beforeAll, onTestFinished } from 'vitest';
import { besideJoinedBuild } from '../../support/joined.ts';
import * as fixtures from './actors.js';

export const { Account, Log, WorkerLog, Gate, Agent, Unlisted, actors } = fixtures as Record<
  string,
  any
>;
export const secret = 'only for tests';
const defaults = { secret, listen: { port: 0 }, minRedialMs: 2, maxRedialMs: 50 };

let started: { systems: any[]; kills: (() => Promise<void>)[] } | undefined;

/** When the test ends its systems shut down together, and then its processes are killed. */
function forThisTest() {
  if (started) return started;
  started = { systems: [], kills: [] };
  const { systems, kills } = started;
  onTestFinished(async () => {
    started = undefined;
    await Promise.all(systems.map((system) => system.shutdown({ timeoutMs: 200 })));
    await Promise.all(kills.map((kill) => kill()));
  });
  return started;
}

async function createNode(name: string, node: object = {}, options: object = {}, build = postlane) {
  const logs: any[] = [];
  const events: SystemEvent[] = [];
  const logger = pino({ level: 'warn' }, { write: (line) => logs.push(JSON.parse(line)) });
  const system: any = await build.createSystem({
    workers: 1,
    logger,
    actors,
    node: { name, ...defaults, ...node },
    ...options,
  });
  system.events.subscribe((event: SystemEvent) => events.push(event));
  const seen = (type: string): any[] => events.filter((event) => event.type === type);
  const forget = () => {
    logs.length = events.length = 0;
  };
  return Object.assign(system, { logs, seen, forget });
}

/** A node in this process, with its events and warnings. */
export async function startNode(...given: Parameters<typeof createNode>) {
  const system = await createNode(...given);
  forThisTest().systems.push(system);
  return system;
}

/**
 * Nodes that are all joined, and that a file's tests share because workers are slow to start.
 * The result gives them by name, with no events or warnings yet. Actors of earlier tests live on.
 */
export function sharedNodes(...names: string[]) {
  let nodes: any[];
  beforeAll(async () => {
    nodes = await Promise.all(names.map((name) => createNode(name)));
    for (const [index, node] of nodes.entries()) {
      for (const { url } of nodes.slice(index + 1)) await node.connect(url);
    }
  });
  afterAll(() => Promise.all(nodes.map((node) => node.shutdown({ timeoutMs: 200 }))));
  return () => {
    for (const node of nodes) node.forget();
    return Object.fromEntries(names.map((name, index) => [name, nodes[index]]));
  };
}

/** For `connect`, which otherwise has only a test's short `unreachableMs`. */
export const unhurried = { timeoutMs: 30_000 };

/** Nodes `a` and `b`, joined. */
export async function startPair(node: object = {}) {
  const [a, b] = await Promise.all([startNode('a', node), startNode('b', node)]);
  await a.connect(b.url);
  return { a, b };
}

/** A node in a child process. */
export async function forkNode(name: string, node: object = {}) {
  const argument = JSON.stringify({ name, ...defaults, ...node });
  const here = (file: string) => new URL(file, import.meta.url);
  const child = fork(besideJoinedBuild(here('./process.js'), here('./actors.js')), [argument], {
    execArgv: [],
  });
  const exited = once(child, 'exit');
  const kill = async () => {
    child.kill('SIGKILL');
    await exited;
  };
  forThisTest().kills.push(kill);
  const logs: any[] = [];
  const events: any[] = [];
  const url = await new Promise<string>((resolve, reject) => {
    child.on('message', (message: any) => {
      if (message.log) logs.push(message.log);
      else if (message.event) events.push(message.event);
      else resolve(message.url);
    });
    exited.then(() => reject(new Error(`Node ${name} exited as it started`)));
  });
  return {
    url,
    port: url && Number(new URL(url).port),
    pid: child.pid,
    logs,
    events,
    kill,
    freeze: () => child.kill('SIGSTOP'),
    thaw: () => child.kill('SIGCONT'),
  };
}

export const on = (node: string, options: object = {}) => ({ place: { node }, ...options });
export const failureOf = (promise: Promise<unknown>): Promise<any> =>
  promise.then(
    () => undefined,
    (error) => error,
  );
