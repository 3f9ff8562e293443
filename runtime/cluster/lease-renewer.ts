import { parentPort, type Worker, workerData } from 'node:worker_threads';
import pg, { type ClientConfig } from 'pg';
import type { Source } from '../../mailboxes/recoverable/postgres/connections.ts';
import { Database } from '../../mailboxes/recoverable/postgres/database.ts';
import { type Identity, Membership } from '../../mailboxes/recoverable/postgres/membership.ts';
import { clearInterval, monotonicNow, setInterval, sleep } from '../../mailboxes/timers.ts';
import { launch } from '../../transports/threads/launch.ts';
import { renewalMs, type Settings } from './options.ts';

interface Setup {
  readonly config: ClientConfig;
  readonly settings: Settings;
  readonly identity: Identity;
  /** Counts the main thread's signs of life. */
  readonly pulse: Int32Array;
}

/** Options of a pool that say nothing about how to connect. */
const POOL_HOOKS = ['log', 'Promise', 'types', 'verify'];

/**
 * Keeps a member's leases from running out. A thread of its own does that, so a handler may block
 * the main thread for longer than a lease. It stops once the main thread has been blocked for
 * `maxBlockedMs`, so that a node stuck for good does not keep its entities for good.
 */
export class LeaseRenewer {
  /** False when the pool's way to connect holds functions, and so the main thread must renew. */
  readonly hasThread: boolean;
  /** The thread has died, or could not start. The main thread renews until another is at work. */
  onError: (error: Error) => void = () => {};
  private readonly membership: Membership;
  private readonly setup: Setup | undefined;
  private readonly timer: NodeJS.Timeout;
  private worker: Worker | undefined;
  private isThreadAtWork = false;
  private isRenewing = false;

  constructor(membership: Membership, source: Source, settings: Settings) {
    this.membership = membership;
    const config = portable(source);
    const pulse = new Int32Array(new SharedArrayBuffer(4));
    this.setup = config && { config, settings, identity: membership.identity, pulse };
    this.hasThread = config !== undefined;
    this.timer = setInterval(() => this.beat(), renewalMs(settings)).unref();
    this.ensureThread();
  }

  async stop(): Promise<void> {
    clearInterval(this.timer);
    await this.worker?.terminate();
  }

  private beat(): void {
    if (this.setup) Atomics.add(this.setup.pulse, 0, 1);
    this.ensureThread();
    if (this.isThreadAtWork || this.isRenewing) return;
    this.isRenewing = true;
    const done = (): void => {
      this.isRenewing = false;
    };
    this.membership.renew().then(done, done);
  }

  private ensureThread(): void {
    if (this.worker || !this.setup) return;
    let worker: Worker;
    try {
      worker = launch(new URL(import.meta.url), this.setup);
    } catch (error) {
      this.onError(error as Error);
      return;
    }
    this.worker = worker;
    worker.on('error', (error) => this.onError(error));
    worker.on('message', (isAtWork: unknown) => {
      // Under `node --watch` a worker also posts messages of Node's own.
      if (typeof isAtWork === 'boolean') this.isThreadAtWork = isAtWork;
    });
    worker.once('exit', () => {
      this.worker = undefined;
      this.isThreadAtWork = false;
    });
    worker.unref();
  }
}

/** What another thread needs to make the same connections, if that can be copied. */
function portable(source: Source): ClientConfig | undefined {
  if (!('connect' in source)) return source;
  // Any other pool may connect in a way that its options do not tell.
  if (!(source instanceof pg.Pool) || source.connect !== pg.Pool.prototype.connect)
    return undefined;
  // A pool hides the password and the TLS key from enumeration.
  const unhidden = (object: object): Record<string, unknown> =>
    Object.fromEntries(
      Object.getOwnPropertyNames(object).map((name) => [name, Reflect.get(object, name)]),
    );
  const config = unhidden(source.options);
  if (config.ssl instanceof Object) config.ssl = unhidden(config.ssl);
  for (const name of POOL_HOOKS) delete config[name];
  try {
    return structuredClone(config);
  } catch {
    return undefined;
  }
}

/** Where the renewing thread begins. It tells the main thread whether its renewals work. */
export async function main(): Promise<never> {
  const { config, settings, identity, pulse } = workerData.setup as Setup;
  const periodMs = renewalMs(settings);
  // A connection that has gone silent must leave time to renew on another.
  const timeoutMs = Math.min(settings.timeoutMs, settings.leaseMs / 2);
  const database = new Database(config, { schema: settings.schema, timeoutMs });
  const membership = new Membership(database, identity, settings.leaseMs);
  let beats = 0;
  let heardAt = monotonicNow();
  for (let wasAtWork = false; ; ) {
    if (beats !== Atomics.load(pulse, 0)) heardAt = monotonicNow();
    beats = Atomics.load(pulse, 0);
    const isBlocked = monotonicNow() - heardAt > settings.maxBlockedMs + periodMs;
    const isAtWork = !isBlocked && (await succeeds(membership.renew()));
    if (isAtWork !== wasAtWork) parentPort?.postMessage(isAtWork);
    wasAtWork = isAtWork;
    await sleep(isAtWork ? periodMs : periodMs / 4);
  }
}

const succeeds = (work: Promise<unknown>): Promise<boolean> =>
  work.then(
    () => true,
    () => false,
  );
