import { fork } from 'node:child_process';
import { randomUUID } from 'node:crypto';
import { once } from 'node:events';
import { readdirSync, statSync } from 'node:fs';
import { join } from 'node:path';
import { createSystem, fileStore } from '../harness/postlane.js';
import { scratchDirectory } from '../sides/stored.js';
import { actors, Probe } from './actors.js';

export const NODES = ['hub', 'steady', 'victim'];

async function forkNode(setting) {
  const child = fork(new URL('node.js', import.meta.url), { execArgv: ['--expose-gc'] });
  const exited = once(child, 'exit');
  const request = (message) =>
    new Promise((resolve, reject) => {
      const ended = () => reject(new Error(`The node ${setting.node.name} ended by itself.`));
      child.once('exit', ended).once('message', (answer) => {
        child.off('exit', ended);
        resolve(answer);
      });
      child.send(message);
    });
  const { url } = await request(setting);
  const kill = () => {
    child.kill('SIGKILL');
    return exited;
  };
  return { url, kill, stats: () => request('stats') };
}

/** The cleaner may delete a file between the listing and its measuring. */
const bytesIn = (directory) =>
  readdirSync(directory)
    .map((file) => statSync(join(directory, file), { throwIfNoEntry: false })?.size ?? 0)
    .reduce((sum, size) => sum + size, 0);

/**
 * Three nodes, each with a file store. `hub` is this process, and has two workers, of which the
 * second is killed. `steady` lives throughout. `victim` is killed, and comes back to its store.
 */
export async function startWorld() {
  const root = scratchDirectory();
  const secret = randomUUID();
  const listen = { port: 0 };
  const threads = new Set();
  process.on('worker', (thread) => threads.add(thread.once('exit', () => threads.delete(thread))));

  const system = await createSystem({
    workers: 2,
    logger: false,
    actors,
    node: { name: 'hub', secret, listen },
    store: fileStore(join(root, 'hub')),
  });
  const start = (node, peers) =>
    forkNode({ node: { ...node, secret }, directory: join(root, node.name), peers });
  const probeOn = (place) => system.spawn(Probe, { place });
  const steady = await start({ name: 'steady', listen }, [system.url]);
  const nodes = { hub: system, steady };
  const probes = { hub: await probeOn('here'), steady: await probeOn({ node: 'steady' }) };
  const workerProbes = [await probeOn({ worker: 0 }), await probeOn({ worker: 1 })];

  // It only dials out, so nobody goes on dialling a port that it has given up.
  async function startVictim() {
    nodes.victim = await start({ name: 'victim' }, [system.url, steady.url]);
    probes.victim = await probeOn({ node: 'victim' });
  }
  await startVictim();

  return {
    system,

    /** Resolves to a function that kills the second worker at once. */
    async aimAtWorker() {
      const id = await workerProbes[1].ask('threadId');
      const thread = [...threads].find(({ threadId }) => threadId === id);
      return () => thread.terminate();
    },

    async replaceVictim() {
      await nodes.victim.kill();
      await startVictim();
    },

    /** The microseconds of CPU that each process has used. */
    async cpu() {
      const used = {};
      for (const name of NODES) used[name] = await probes[name].ask('cpu');
      return used;
    },

    /** What each thread and process holds. A queue's memory is free once every thread has collected. */
    async usage() {
      const usage = {};
      for (const [index, probe] of workerProbes.entries()) {
        usage[`hub worker ${index}`] = await probe.ask('thread');
      }
      for (const name of NODES) {
        usage[name] = {
          ...(await probes[name].ask('thread')),
          ...(await probes[name].ask('process')),
          actors: (await nodes[name].stats()).actors,
          disk: bytesIn(join(root, name)),
        };
      }
      return usage;
    },

    async close() {
      await system.shutdown();
      await Promise.all([nodes.steady.kill(), nodes.victim.kill()]);
    },
  };
}
