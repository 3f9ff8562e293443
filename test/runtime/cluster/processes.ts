import { fork } from 'node:child_process';
import { once } from 'node:events';
import { copyFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, onTestFinished } from 'vitest';
import { shardOf } from '../../../dist/mailboxes/recoverable/postgres/rows.js';
import type { usePostgres } from '../../support/postgres.ts';

export const log = (key: string) => ({ $ref: ['Log', key] });
export const account = (key: string) => ({ $ref: ['Account', key] });
export type NodeProcess = Awaited<ReturnType<Awaited<ReturnType<typeof newCluster>>['start']>>;

const LINKS = { secret: 'only for tests', minRedialMs: 5, maxRedialMs: 100 };

/** A schema, and a way to start nodes on it as processes: of the build, or of a mutant of it. */
export async function newCluster(
  postgres: ReturnType<typeof usePostgres>,
  options: object = {},
  mutant?: { directory: string },
) {
  const store = { schema: postgres.newSchema(), leaseMs: 1500, ...options };
  const directory = mutant?.directory ?? import.meta.dirname;
  for (const file of mutant ? ['actors.js', 'process.js'] : []) {
    copyFileSync(join(import.meta.dirname, file), join(directory, file));
  }
  const query = await postgres.session(store.schema);

  async function start(name: string, { url = postgres.url, node = {} } = {}) {
    const SETUP = JSON.stringify({ url, store, node: { name, ...LINKS, ...node } });
    const env = { ...process.env, SETUP };
    const child = fork(join(directory, 'process.js'), { env, execArgv: [] });
    const calls = new Map<number, { resolve(value: any): void; reject(error: Error): void }>();
    const exited = once(child, 'exit').then(() => {
      for (const { reject } of calls.values()) reject(new Error(`Node ${name} has exited`));
    });
    let isAlive = true;
    const kill = () => {
      isAlive = false;
      child.kill('SIGKILL');
      return exited;
    };
    onTestFinished(kill);
    child.on('message', ({ ticket, value, error }: any) => {
      if (error) calls.get(ticket)?.reject(new Error(error));
      else calls.get(ticket)?.resolve(value);
      calls.delete(ticket);
    });
    let tickets = 0;
    const caller =
      (method: string) =>
      (target: object, ...args: unknown[]) =>
        new Promise<any>((resolve, reject) => {
          calls.set(++tickets, { resolve, reject });
          const call = JSON.stringify({ ticket: tickets, target, method, args });
          child.send(call, (error) => error && reject(error));
        });
    return {
      name,
      port: await new Promise<number>((resolve, reject) => calls.set(0, { resolve, reject })),
      ask: caller('ask'),
      send: caller('send'),
      kill,
      isAlive: () => isAlive,
      freeze: () => child.kill('SIGSTOP'),
      thaw: () => child.kill('SIGCONT'),
    };
  }

  /** By shard, the name of its owner. */
  const owners = async (): Promise<(string | null)[]> =>
    (await query('SELECT name FROM shards LEFT JOIN members ON id = owner ORDER BY shard')).map(
      ({ name }) => name,
    );

  return {
    schema: store.schema,
    query,
    start,
    owners,
    /** Waits until exactly these nodes share all the shards evenly. */
    async balanced(...names: string[]) {
      await expect
        .poll(async () => {
          const all = await owners();
          const counts = names.map((name) => all.filter((owner) => owner === name).length);
          const isEven = Math.max(...counts) - Math.min(...counts) <= 1;
          return isEven && counts.reduce((sum, count) => sum + count) === all.length;
        })
        .toBe(true);
    },
    /** As if the lease of a node that is dead or frozen had run out. A late renewal may undo it. */
    async expire(name: string) {
      const expired = `UPDATE shards SET expires_at = now() FROM members WHERE id = owner AND name = '${name}';
        UPDATE members SET expires_at = now() WHERE name = '${name}'`;
      await query(`LOCK members IN EXCLUSIVE MODE; ${expired}`);
    },
    /** Logs that the node owns now. */
    async logsOn(name: string, count = 1) {
      const all = await owners();
      return Array.from({ length: 200 }, (_, i) => `key ${i}`)
        .filter((key) => all[shardOf(`Log/${key}`)] === name)
        .slice(0, count)
        .map(log);
    },
  };
}
