import { setTimeout as sleep } from 'node:timers/promises';
import pg from 'pg';
import { PostlaneError } from '../../errors.ts';
import { DatabaseFailure, readOnly, type Subject } from './failure.ts';
import type { PooledClient, PostgresPool } from './pool.ts';

/** How to connect, or a pool that does. */
export type Source = pg.ClientConfig | PostgresPool;

/** Columns come as PostgreSQL prints them, whatever parsers the application has set. */
export type Row = (string | null)[];

interface Result {
  readonly command: string;
  readonly rows: Row[];
}

export interface DatabaseSettings {
  readonly schema: string;
  readonly timeoutMs: number;
}

const AS_TEXT = { getTypeParser: () => (text: string) => text };
/** A commit, a round of reads, a confirmation and the upkeep of leases. */
const CONNECTIONS = 4;
const MIN_RETRY_MS = 10;
const MAX_RETRY_MS = 500;
const MAX_PATIENCE = 16;
/** The slowest transfer that a long statement's deadline allows for. */
const CHARACTERS_PER_MS = 2_000;
/**
 * Runs transactions in one schema. Each is a single message of the simple protocol, which the
 * server runs to its end unaided. So it costs one round trip, a client that freezes holds no lock,
 * and it leaves nothing in the session for a transaction-mode pooler to lose.
 */
export class Database {
  readonly settings: DatabaseSettings;
  /** Names the database and schema in errors. */
  readonly label: string;
  /** Hears of the first failure after a success, and with no argument of the recovery. */
  onOutage: (failure?: DatabaseFailure) => void = () => {};
  private readonly pool: PostgresPool;
  private readonly ownPool: pg.Pool | undefined;
  /** Hidden from `inspect`, as it holds the password. */
  readonly #subject: Subject;
  private readonly aborts = new Set<(reason: Error) => void>();
  private isDown = false;
  private isAbandoned = false;

  constructor(source: Source, settings: DatabaseSettings) {
    this.settings = settings;
    const config = 'connect' in source ? source.options : source;
    const { host, port, database, password } = parse(config);
    const where = JSON.stringify(`${host}:${port}/${database}`);
    this.label = `schema ${JSON.stringify(settings.schema)} of PostgreSQL at ${where}`;
    this.#subject = {
      label: this.label,
      password: typeof password === 'string' ? password : undefined,
    };
    if ('connect' in source) {
      this.pool = source;
      return;
    }
    this.ownPool = new pg.Pool({
      fallback_application_name: 'postlane',
      ...source,
      max: CONNECTIONS,
      connectionTimeoutMillis: settings.timeoutMs,
      allowExitOnIdle: true,
    });
    // An idle connection that breaks is dropped by the pool, and the next call makes another.
    this.ownPool.on('error', () => {});
    this.pool = this.ownPool;
  }

  /** One try. Resolves to the rows of each statement. After a failure it may have committed. */
  async run(statements: readonly string[], patience = 1): Promise<Row[][]> {
    const body = statements.join(';\n');
    const ms = Math.ceil(this.settings.timeoutMs * patience + body.length / CHARACTERS_PER_MS);
    try {
      const results = await this.send(
        `SET TRANSACTION ISOLATION LEVEL READ COMMITTED;
         SET LOCAL search_path = ${pg.escapeIdentifier(this.settings.schema)};
         SET LOCAL statement_timeout = ${ms};
         SET LOCAL idle_in_transaction_session_timeout = ${ms};
         SHOW transaction_read_only;
         ${body}`,
        ms,
      );
      if (this.isDown) this.onOutage();
      this.isDown = false;
      return results.slice(-statements.length).map(({ rows }) => rows);
    } catch (error) {
      const failure = error as DatabaseFailure;
      if (this.mayPass(failure) && !this.isDown) {
        this.isDown = true;
        this.onOutage(failure);
      }
      throw failure;
    }
  }

  /** Tries until it works, fails for good, or is abandoned. The statements must bear repeating. */
  async insist(statements: readonly string[]): Promise<Row[][]> {
    for (let failures = 0, patience = 1; ; failures++) {
      const began = performance.now();
      try {
        return await this.run(statements, patience);
      } catch (error) {
        if (!this.mayPass(error)) throw error;
      }
      // Work that is merely too slow for its deadline must finish some time.
      const wasLate = performance.now() - began >= this.settings.timeoutMs * patience;
      if (wasLate) patience = Math.min(2 * patience, MAX_PATIENCE);
      await sleep(Math.min(MIN_RETRY_MS * 2 ** failures, MAX_RETRY_MS) * Math.random());
    }
  }

  mayPass(error: unknown): boolean {
    return !this.isAbandoned && error instanceof DatabaseFailure && error.mayPass;
  }

  /** Fails the calls under way, and all later ones. */
  abandon(): void {
    this.isAbandoned = true;
    for (const abort of this.aborts) abort(new Error('the store was closed before it answered'));
  }

  /** A pool that was handed in stays open. */
  close(): void {
    this.abandon();
    // Not awaited: a server that has gone silent never returns the goodbye.
    if (this.ownPool?.ending === false) void this.ownPool.end();
  }

  private async send(text: string, ms: number): Promise<Result[]> {
    if (this.isAbandoned)
      throw new DatabaseFailure(new Error('the store is closed'), this.#subject, false);
    let abort!: (reason: Error) => void;
    const aborted = new Promise<never>((_, reject) => {
      abort = reject;
    });
    // A thread that was blocked past the deadline first gets to read the answer that is waiting.
    const late = (): unknown => setImmediate(abort, new Error(`no answer within ${ms} ms`));
    const timer = setTimeout(late, ms);
    this.aborts.add(abort);
    const connecting = borrow(this.pool);
    let isConnected = false;
    let isSound = false;
    try {
      const client = await Promise.race([connecting, aborted]);
      isConnected = true;
      const answer = client.query({ text, rowMode: 'array', types: AS_TEXT });
      const results = (await Promise.race([answer, aborted])) as Result[];
      // After a failover the address may still lead to a replica, whose rows and epochs are old.
      if (results.find(({ command }) => command === 'SHOW')?.rows[0][0] !== 'off') throw readOnly();
      isSound = true;
      return results;
    } catch (error) {
      throw new DatabaseFailure(error, this.#subject, isConnected);
    } finally {
      clearTimeout(timer);
      this.aborts.delete(abort);
      connecting.then((client) => {
        client.release(!isSound);
        if (isSound) client.off('error', ignore);
      }, ignore);
    }
  }
}

function ignore(): void {}

/**
 * A pool stops listening for a client's errors as it hands the client over, and the server's
 * goodbye can be in the same packet as its greeting. A promise would be too late to take over.
 */
function borrow(pool: PostgresPool): Promise<PooledClient> {
  return new Promise((resolve, reject) => {
    pool.connect((error, client) => {
      if (error || client === undefined) return reject(error);
      client.on('error', ignore);
      resolve(client);
    });
  });
}

/** Has pg apply its URL syntax, environment variables and defaults. Connects to nothing. */
function parse(config: pg.ClientConfig | undefined): pg.Client {
  try {
    return new pg.Client(config);
  } catch (error) {
    const { code = 'invalid' } = error as NodeJS.ErrnoException;
    throw new PostlaneError(
      'BAD_OPTION',
      `The PostgreSQL URL cannot be used (${code}). Check its form, postgres://user:password@host:5432/database, and any certificate files that it names.`,
    );
  }
}
