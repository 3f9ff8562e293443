import { fork } from 'node:child_process';
import { once } from 'node:events';
import { copyFileSync, realpathSync } from 'node:fs';
import { join } from 'node:path';
import { pathToFileURL } from 'node:url';
import { expect, onTestFinished } from 'vitest';
import { newProject, PACKAGES, type Version } from './project.ts';

export interface Setup {
  readonly name: string;
  /** What peers dial. */
  readonly url?: string;
  /** A file store's. A node has this or `database`. */
  readonly directory?: string;
  readonly database?: { readonly url: string; readonly options: object };
  readonly clockAheadMs?: number;
  readonly isFaulty?: boolean;
}

export type NodeProcess = Awaited<ReturnType<typeof startNode>>;

/** A node of that version, in a process that lasts until the current test ends. */
export async function startNode(version: Version, setup: Setup) {
  const project = newProject(version);
  for (const file of ['node-process.js', 'actors.js']) {
    copyFileSync(new URL(file, import.meta.url), join(project.directory, file));
  }
  const child = fork(join(project.directory, 'node-process.js'), {
    env: { SETUP: JSON.stringify(setup) },
    execArgv: [],
    serialization: 'advanced',
  });
  const exited = once(child, 'exit');
  const kill = async () => {
    child.kill('SIGKILL');
    await exited;
  };
  onTestFinished(() => kill().then(project.remove));

  const waiting = new Map<number, (answer: { value?: any; error?: string }) => void>();
  child.on('message', (answer: any) => waiting.get(answer.ticket)?.(answer));
  async function answerTo(ticket: number) {
    const { value, error } = await Promise.race([
      new Promise<any>((resolve) => waiting.set(ticket, resolve)),
      exited.then(() => ({ error: `The ${version} node ${setup.name} has exited` })),
    ]);
    if (error) throw new Error(error);
    return value;
  }

  const { port, entry } = await answerTo(0);
  expect(entry).toContain(pathToFileURL(join(realpathSync(PACKAGES[version]), 'dist')).href);
  let tickets = 0;
  return {
    name: setup.name,
    url: `ws://127.0.0.1:${port}`,
    kill,
    /** Runs `job` in the node's process. It travels as text, so it can use only its parameters. */
    run(job: (scope: any, argument: any) => unknown, argument?: unknown): Promise<any> {
      child.send({ ticket: ++tickets, source: job.toString(), argument });
      return answerTo(tickets);
    },
  };
}

/** The items of an entity, as that node reads them. */
export const itemsOf = (node: NodeProcess, key: string) =>
  node.run(async ({ system, Log }, key) => (await system.entity(Log, key).ask('read')).items, key);

/** Keys whose entities live on that node. */
export const keysOn = (node: NodeProcess, count: number): Promise<string[]> =>
  node.run(
    async ({ system, Log }, { name, count }) => {
      const keys: string[] = [];
      for (let number = 0; keys.length < count; number++) {
        const key = `${name} ${number}`;
        if ((await system.entity(Log, key).ask('node')) === name) keys.push(key);
      }
      return keys;
    },
    { name: node.name, count },
  );

export const connect = (from: NodeProcess, to: { readonly url: string }) =>
  from.run(({ system }, url) => system.connect(url), to.url);

/** A value of each kind that a message may hold, refs aside. */
export const EVERY_KIND = {
  scalars: [undefined, null, true, false, 0, -0, 63, -1, 2 ** 31, 2 ** 53, 0.1, Number.NaN],
  bigints: [0n, -1n, 2n ** 80n],
  strings: ['', 'plain', 'café', '語😀', '\ud800', 'long '.repeat(2_000)],
  shapes: [{ x: 1, y: 2 }, { x: 3, y: 4 }, {}, [[]]],
  collections: [new Map<unknown, unknown>([[{ key: 1 }, new Set([1, 'a'])]])],
  objects: [new Date(1e12), /a+/giu, new RangeError('kept')],
  binary: [
    Buffer.from('bytes'),
    new Uint8Array([1, 2]),
    new Float64Array([0.5]),
    new BigInt64Array([-3n]),
    new Uint8Array([7, 8, 9]).buffer,
  ],
};
