import { EventEmitter } from 'node:events';
import pg from 'pg';
import { PostlaneError } from '../../errors.ts';
import { explainDenial, isDenial } from '../../permission-model.ts';
import type { PooledClient, PostgresPool } from './pool.ts';

/** How to connect, or a pool that does. */
export type Source = pg.ClientConfig | PostgresPool;

type ConnectCallback = (error: unknown, client?: PooledClient) => void;

/** A commit, a round of reads, a confirmation and the upkeep of leases. */
const CONNECTIONS = 4;

function ignore(): void {}

/** The stores that use each pool. However many there are, the pool gets one listener. */
const users = new WeakMap<object, Set<Connections>>();

/** A pool of the store's own, or its use of the application's. No client's error goes unheard. */
export class Connections {
  /** Names the server in errors. */
  readonly label: string;
  /** Hidden from `inspect`, as these hold the password. */
  readonly #pool: PostgresPool & Partial<Pick<pg.Pool, 'ending' | 'end'>>;
  readonly #password: unknown;
  private readonly isOwn: boolean;

  constructor(source: Source, timeoutMs: number) {
    const config = 'connect' in source ? (source as Partial<pg.Pool>).options : source;
    const client = config && parse(config);
    this.label = client
      ? `PostgreSQL at ${JSON.stringify(`${client.host}:${client.port}/${client.database}`)}`
      : 'the PostgreSQL pool';
    this.#password = client?.password;
    this.isOwn = !('connect' in source);
    this.#pool =
      'connect' in source
        ? source
        : new pg.Pool({
            fallback_application_name: 'postlane',
            ...source,
            max: CONNECTIONS,
            connectionTimeoutMillis: timeoutMs,
            allowExitOnIdle: true,
          });
    const sharing = users.get(this.#pool) ?? new Set();
    users.set(this.#pool, sharing.add(this));
    // A pool drops an idle connection that breaks, and ends the process unless somebody listens.
    if (sharing.size === 1 && this.#pool instanceof EventEmitter) this.#pool.on('error', ignore);
  }

  /** The pool will never give another client. */
  get hasEnded(): boolean {
    return this.#pool.ending === true;
  }

  withoutPassword(text: string): string {
    const password = this.#password;
    return typeof password === 'string' && password ? text.replaceAll(password, '***') : text;
  }

  /**
   * A pool stops listening for a client's errors as it hands the client over, and the server's
   * goodbye can be in the same packet as its greeting. Only pg's callback is in time to take over.
   * A subclass or a wrapper may know no callback, and return a promise.
   */
  borrow(): Promise<PooledClient> {
    return new Promise((resolve, reject) => {
      const take: ConnectCallback = (error, client) => {
        if (error) reject(error);
        if (error || client === undefined) return;
        client.on('error', ignore);
        resolve(client);
      };
      const pool: {
        connect(take: ConnectCallback): Promise<PooledClient | undefined> | undefined;
      } = this.#pool;
      pool.connect(take)?.then((client) => take(undefined, client), reject);
    });
  }

  /** One that is not sound is closed, which rolls back whatever it was in. */
  giveBack(client: PooledClient, isSound: boolean): void {
    client.release(!isSound);
    if (isSound) client.off('error', ignore);
  }

  /** The application's pool stays open. */
  close(): void {
    const pool = this.#pool;
    // Not awaited: a server that has gone silent never returns the goodbye.
    if (this.isOwn && !this.hasEnded) void pool.end?.();
    const sharing = users.get(pool);
    const wasLast = sharing?.delete(this) && sharing.size === 0;
    if (wasLast && !this.isOwn && pool instanceof EventEmitter) pool.off('error', ignore);
  }
}

/** Has pg apply its URL syntax, environment variables and defaults. Connects to nothing. */
function parse(config: pg.ClientConfig): pg.Client {
  try {
    return new pg.Client(config);
  } catch (error) {
    if (isDenial(error)) throw explainDenial(error, 'read a file that the PostgreSQL URL names');
    const { code = 'invalid' } = error as NodeJS.ErrnoException;
    throw new PostlaneError(
      'BAD_OPTION',
      `The PostgreSQL URL cannot be used (${code}). Check its form, postgres://user:password@host:5432/database, and any certificate files that it names.`,
    );
  }
}
