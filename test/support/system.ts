import { execFile } from 'node:child_process';
import { fileURLToPath } from 'node:url';
import { pino } from 'pino';
import { createSystem, inMemory, waitFree } from 'postlane';
import { afterAll, beforeAll, onTestFinished } from 'vitest';

/** A quiet system that records its events, and is shut down when the test ends. */
export async function testSystem(options = {}, create = createSystem) {
  const system = await create({ workers: 2, logger: false, ...options });
  const events: any[] = [];
  system.events.subscribe((event) => events.push(event));
  onTestFinished(async () => {
    await system.shutdown({ timeoutMs: 2_000 });
  });
  return {
    system,
    events,
    eventsOf: (type: string) => events.filter((each) => each.type === type),
  };
}

/** Like `testSystem`, but a file's tests share the workers, which are slow to start. */
export function sharedSystem(options = {}) {
  let shared: any;
  beforeAll(async () => {
    shared = await createSystem({ workers: 2, logger: pino({}, { write() {} }), ...options });
  });
  afterAll(() => shared.shutdown({ timeoutMs: 2_000 }));
  return () => {
    const actors: any[] = [];
    const events: any[] = [];
    const subscription = shared.events.subscribe((event: unknown) => events.push(event));
    onTestFinished(async () => {
      subscription.unsubscribe();
      await Promise.allSettled(actors.map((actor) => actor.stop()));
    });
    const spawn = async (...given: unknown[]) => {
      const actor = await shared.spawn(...given);
      actors.push(actor);
      return actor;
    };
    const isOurs = ({ address }: any) =>
      address === undefined || actors.some((actor) => actor.address === address);
    const eventsOf = (type: string) => events.filter((each) => each.type === type && isOurs(each));
    const lookup = (...given: unknown[]) => shared.lookup(...given);
    return { system: { spawn, lookup, stats: () => shared.stats() }, eventsOf };
  };
}

/** Every way to combine a thread with a mailbox that needs no store or node. */
export const homes = [
  { where: 'here, inMemory', place: 'here', mailbox: inMemory() },
  { where: 'here, waitFree', place: 'here', mailbox: waitFree() },
  { where: 'on a worker, inMemory', place: 'worker', mailbox: inMemory() },
  { where: 'on a worker, waitFree', place: 'worker', mailbox: waitFree() },
] as const;

/** A promise with its own `open`. */
export function gate() {
  let open!: () => void;
  const opened = new Promise<void>((resolve) => {
    open = resolve;
  });
  return Object.assign(opened, { open });
}

export const upTo = (count: number) => Array.from({ length: count }, (_, index) => index);

/** Runs a program to its own end, and gives what it printed. Rejects if it fails or hangs. */
export function runProgram(file: URL | string, args: string[] = [], nodeFlags: string[] = []) {
  const path = file instanceof URL ? fileURLToPath(file) : file;
  return new Promise<{ stdout: string; stderr: string }>((resolve, reject) => {
    const options = { timeout: 170_000, killSignal: 'SIGKILL' } as const;
    const child = execFile(
      process.execPath,
      [...nodeFlags, path, ...args],
      options,
      (error, stdout, stderr) => (error ? reject(error) : resolve({ stdout, stderr })),
    );
    onTestFinished(() => void child.kill('SIGKILL'));
  });
}
