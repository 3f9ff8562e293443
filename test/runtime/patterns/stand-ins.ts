import { createSystem, PostlaneError } from 'postlane';
import { onTestFinished } from 'vitest';
import { Ref } from '../../../dist/runtime/actor/ref.js';
import { realClock } from '../../../dist/runtime/messaging/clock.js';
import { createPool } from '../../../dist/runtime/patterns/pool.js';

export async function startSystem(workers: number) {
  const system = await createSystem({ workers, logger: false });
  onTestFinished(() => system.shutdown({ timeoutMs: 200 }).catch(() => {}));
  return system;
}

/** Lets every promise that can settle do so. */
export const settle = () => new Promise(setImmediate);

export const range = (length: number) => Array.from({ length }, (_, n) => n);

export async function collect<T>(results: AsyncIterable<T>) {
  const all: T[] = [];
  for await (const result of results) all.push(result);
  return all;
}

/** Counts for ever, and records how far it was read and whether it was closed. */
export function counter() {
  const source = {
    pulled: 0,
    closed: false,
    *[Symbol.iterator]() {
      try {
        for (;;) yield source.pulled++;
      } finally {
        source.closed = true;
      }
    },
  };
  return source;
}

export const lost = {
  died: () => new PostlaneError('WORKER_DIED', 'died', { delivery: 'unknown' }),
  unreachable: () => new PostlaneError('UNREACHABLE', 'no link', { delivery: 'not-sent' }),
  stopped: (address: string) =>
    new PostlaneError('ACTOR_STOPPED', `"${address}" stopped`, { delivery: 'not-sent' }),
};

/** A real pool whose members are stand-ins: the test decides when and how each ask ends. */
export async function scriptedPool(options: object, given: object = {}) {
  const build: any = { createPool, Ref, workers: 0, ...given };
  const held: { member: number; input: any; reply(value?: any): void; fail(error: any): void }[] =
    [];
  const asked: [member: number, input: any][] = [];
  const places: unknown[] = [];
  const spawn = async (_: unknown, { place }: any) => {
    const member = places.push(place) - 1;
    const ask = (_name: string, input: unknown) =>
      new Promise((resolve, reject) => {
        const end = (how: (value: unknown) => void, value: unknown) => {
          held.splice(held.indexOf(call), 1);
          how(value);
          return settle();
        };
        const call = {
          member,
          input,
          reply: (value = input) => end(resolve, value),
          fail: (error: unknown) => end(reject, error),
        };
        held.push(call);
        asked.push([member, input]);
      });
    const watch = () => () => {};
    return new build.Ref({ address: `m${member}`, env: {}, load: 0, call: ask, watch });
  };
  const pool: any = await build.createPool({}, options, {
    workers: build.workers,
    clock: realClock,
    spawn,
  });
  const holding = (input: unknown) => held.find((call) => call.input === input)!;
  return { pool, held, asked, holding, places };
}
