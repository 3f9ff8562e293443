import { pathToFileURL } from 'node:url';
import { createSystem } from 'postlane';
import { onTestFinished, vi } from 'vitest';
import { openFileStore } from '../../../dist/mailboxes/recoverable/file/file-store.js';
import { Scheduler } from '../../../dist/runtime/actor/scheduler.js';
import { besideJoinedBuild } from '../../support/joined.ts';
import { SimulatedDisk } from '../../support/simulated-disk.ts';
import * as actors from './actors.js';

export const { Account, WorkerAccount, Plain } = actors as Record<string, any>;
export const PLACES = [
  { place: 'the main thread', Account },
  { place: 'a worker', Account: WorkerAccount },
];

const SMALL = { firstSegmentBytes: 65_536 };

/** A system on a simulated disk. It is shut down when the test ends. */
export async function boot(disk = new SimulatedDisk(), options: any = {}) {
  const { store: storeOptions = {}, tuning = SMALL, create = createSystem, ...rest } = options;
  let store: any;
  const open = async () => {
    store = await openFileStore(disk, tuning);
    return { store };
  };
  const system: any = await create({
    logger: false,
    workers: 1,
    actors: [Account, WorkerAccount],
    store: { options: storeOptions, open },
    ...rest,
  });
  const events: any[] = [];
  system.events.subscribe((event: any) => events.push(event));
  onTestFinished(() => system.shutdown({ timeoutMs: 200 }).catch(() => {}));
  return {
    system,
    disk,
    events,
    store,
    counters: store.counters,
    /** Cuts the power, and starts again on what is left. */
    crash: (next = options) => boot(disk.crash(), next),
    async restart(next = options) {
      await system.shutdown();
      return boot(disk, next);
    },
  };
}

/** The definitions and `createSystem` of the joined build, whose workers start much sooner. */
export async function joined() {
  const [first, ...rest] = ['actors.js', 'transfers.js'].map(
    (name) => new URL(name, import.meta.url),
  );
  const base = pathToFileURL(besideJoinedBuild(first, ...rest));
  const load = (path: string) => import(new URL(path, base).href);
  const { createSystem: create } = await load('../dist/runtime/index.js');
  return { create, ...(await load('actors.js')), ...(await load('transfers.js')) };
}

/** Holds every `block` message with this name until the returned function is called. */
export function gate(name: string) {
  const global = globalThis as any;
  let open!: () => void;
  global.gates ??= new Map();
  const opened = new Promise<void>((resolve) => {
    open = resolve;
  });
  global.gates.set(name, opened);
  onTestFinished(() => open());
  return open;
}

export async function collect<T>(source: AsyncIterable<T>) {
  const items: any[] = [];
  for await (const item of source) items.push(item);
  return items;
}

/** Lets the event loop go round often enough for anything that is not blocked to happen. */
export async function spin(rounds = 200) {
  for (let i = 0; i < rounds; i++) await new Promise(setImmediate);
}

/** For the rest of the test, no burst of turns is cut into slices, however slow the machine. */
export function keepSlicesOpen() {
  const scheduler: any = Scheduler.prototype;
  const spies = [
    vi.spyOn(scheduler, 'checkClock').mockReturnValue(false),
    vi.spyOn(scheduler, 'isSliceDue', 'get').mockReturnValue(false),
  ];
  onTestFinished(() => {
    for (const spy of spies) spy.mockRestore();
  });
}

export const range = (count: number) => Array.from({ length: count }, (_, i) => i);
export const seenBy = async (ref: any) => (await ref.ask('read')).seen;
export const balanceOf = async (ref: any) => (await ref.ask('read')).balance;
