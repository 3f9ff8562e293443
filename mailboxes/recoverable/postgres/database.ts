import pg from 'pg';
import { clearTimeout, monotonicNow, setImmediate, setTimeout, sleep } from '../../timers.ts';
import { Connections, type Source } from './connections.ts';
import { DatabaseFailure, ENDED, IN_TRANSACTION, REPLICA } from './failure.ts';
import type { PooledClient } from './pool.ts';
import { type Row, roundTrip, type Statement } from './round-trip.ts';

/** Statements that travel together. They are made as they are sent, so only one is in memory. */
interface Message {
  /** About how long they are. */
  readonly characters: number;
  statements(): readonly Statement[];
}

interface DatabaseSettings {
  readonly schema: string;
  readonly timeoutMs: number;
}

const MIN_RETRY_MS = 10;
const MAX_RETRY_MS = 500;
const MAX_PATIENCE = 16;
/** The slowest transfer that a long statement's deadline allows for. */
const CHARACTERS_PER_SECOND = 2_000_000;

/**
 * Runs transactions in one schema. Each but the largest is a single write, which the server runs to
 * its end unaided. So it costs one round trip, and a client that freezes after it holds no lock.
 * None leaves anything in the session for a transaction-mode pooler to lose.
 */
export class Database {
  readonly settings: DatabaseSettings;
  /** Names the database and schema in errors. */
  readonly label: string;
  /** Hears of the first failure after a success, and with no argument of the recovery. */
  onOutage: (failure?: DatabaseFailure) => void = () => {};
  private readonly connections: Connections;
  private readonly aborts = new Set<(reason: Error) => void>();
  private isDown = false;
  private isAbandoned = false;

  constructor(source: Source, settings: DatabaseSettings) {
    this.settings = settings;
    this.connections = new Connections(source, settings.timeoutMs);
    this.label = `schema ${JSON.stringify(settings.schema)} of ${this.connections.label}`;
  }

  /** One try. Resolves to the rows of each statement. After a failure it may have committed. */
  run(statements: readonly Statement[]): Promise<Row[][]> {
    return this.attempt([messageOf(statements)], 1);
  }

  /**
   * For starting and leaving, which must not wait out an outage: tries again, for up to `timeoutMs`,
   * only while the server is there but busy or dropping connections. They must bear repeating.
   */
  async retryBriefly(statements: readonly Statement[]): Promise<Row[][]> {
    const deadline = monotonicNow() + this.settings.timeoutMs;
    for (let failures = 0; ; failures++) {
      try {
        return await this.run(statements);
      } catch (error) {
        const isBrief = this.mayPass(error) && (error as DatabaseFailure).isBrief;
        if (!isBrief || monotonicNow() >= deadline) throw error;
      }
      await backOff(failures);
    }
  }

  /** Tries until it works, fails for good, or is abandoned. The statements must bear repeating. */
  insist(statements: readonly Statement[]): Promise<Row[][]> {
    return this.insistOn([messageOf(statements)]);
  }

  /**
   * `insist` for a transaction that may take several messages. Resolves to the rows of the last. A
   * client that freezes between two holds its locks until the server ends it, after the deadline.
   */
  async insistOn(messages: readonly Message[]): Promise<Row[][]> {
    for (let failures = 0, patience = 1; ; failures++) {
      const began = monotonicNow();
      try {
        return await this.attempt(messages, patience);
      } catch (error) {
        if (!this.mayPass(error)) throw error;
      }
      // Work that is merely too slow for its deadline must finish some time.
      const wasLate = monotonicNow() - began >= this.settings.timeoutMs * patience;
      if (wasLate) patience = Math.min(2 * patience, MAX_PATIENCE);
      await backOff(failures);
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
    this.connections.close();
  }

  private async attempt(messages: readonly Message[], patience: number): Promise<Row[][]> {
    const lengths = messages.map(({ characters }) => characters);
    const deadlineFor = (characters: number): number =>
      Math.ceil(this.settings.timeoutMs * patience) +
      1000 * Math.round(characters / CHARACTERS_PER_SECOND);
    const ms = deadlineFor(lengths.reduce((sum, length) => sum + length));
    // To the server, a session is idle until the whole of its next message has come.
    const idleMs = deadlineFor(Math.max(...lengths));
    const opening = openingOf(this.settings.schema, ms, idleMs);
    try {
      const rows = await this.withClient(ms, (client) => converse(client, opening, messages));
      if (this.isDown) this.onOutage();
      this.isDown = false;
      return rows;
    } catch (error) {
      const failure = error as DatabaseFailure;
      if (this.mayPass(failure) && !this.isDown) {
        this.isDown = true;
        this.onOutage(failure);
      }
      throw failure;
    }
  }

  private async withClient<T>(ms: number, work: (client: PooledClient) => Promise<T>): Promise<T> {
    const { connections } = this;
    if (this.isAbandoned) throw this.failure(new Error('the store is closed'), false);
    if (connections.hasEnded) throw this.failure(ENDED, false);
    let abort!: (reason: Error) => void;
    const aborted = new Promise<never>((_, reject) => {
      abort = reject;
    });
    // A thread that was blocked past the deadline first gets to read the answer that is waiting.
    const late = (): unknown => setImmediate(abort, new Error(`no answer within ${ms} ms`));
    const timer = setTimeout(late, ms);
    this.aborts.add(abort);
    const connecting = connections.borrow();
    let isConnected = false;
    let isSound = false;
    try {
      const client = await Promise.race([connecting, aborted]);
      isConnected = true;
      const result = await Promise.race([work(client), aborted]);
      isSound = true;
      return result;
    } catch (error) {
      throw this.failure(error, isConnected);
    } finally {
      clearTimeout(timer);
      this.aborts.delete(abort);
      // One that comes too late has not been used.
      connecting
        .then((client) => connections.giveBack(client, isSound || !isConnected))
        .catch(() => {});
    }
  }

  private failure(error: unknown, wasConnected: boolean): DatabaseFailure {
    const censor = (text: string): string => this.connections.withoutPassword(text);
    return new DatabaseFailure(error, this.label, censor, wasConnected);
  }
}

const backOff = (failures: number): Promise<void> =>
  sleep(Math.min(MIN_RETRY_MS * 2 ** failures, MAX_RETRY_MS) * Math.random());

const lengthOf = (statement: Statement): number =>
  typeof statement === 'string'
    ? statement.length
    : statement.values.reduce((sum, value) => sum + (value?.length ?? 0), statement.text.length);

const messageOf = (statements: readonly Statement[]): Message => ({
  characters: statements.reduce((sum, statement) => sum + lengthOf(statement), 0),
  statements: () => statements,
});

/**
 * Settings that end with the transaction, as its isolation level always does. `SET LOCAL` and `SET
 * TRANSACTION` would each log a warning among bound statements that have no `BEGIN`.
 */
function openingOf(schema: string, ms: number, idleMs: number): string[] {
  // Unless it is named last, the application's temporary tables come before the schema's.
  const path = pg.escapeLiteral(`${pg.escapeIdentifier(schema)}, pg_temp`);
  // Only `transaction_timeout`, new in version 17, ends a write that was cut off in its last bytes.
  return [
    `SET transaction_isolation = 'read committed'`,
    `SELECT current_setting('transaction_read_only'), set_config('search_path', ${path}, true),
       set_config('statement_timeout', '${ms}', true),
       set_config('idle_in_transaction_session_timeout', '${idleMs}', true),
       set_config('log_parameter_max_length_on_error', '0', true),
       CASE WHEN current_setting('transaction_timeout', true) IS NOT NULL
         THEN set_config('transaction_timeout', '${ms + 1000}', true) END`,
  ];
}

async function converse(
  client: PooledClient,
  opening: readonly string[],
  messages: readonly Message[],
): Promise<Row[][]> {
  if (messages.length === 1) return transact(client, opening, messages[0].statements());
  // After a `BEGIN`, nothing would tell our transaction from one that the application left open.
  await transact(client, opening, []);
  let rows: Row[][] = [];
  for (const [index, message] of messages.entries()) {
    const before = index === 0 ? ['BEGIN', ...opening] : [];
    const after = index === messages.length - 1 ? ['COMMIT'] : [];
    const { results, error } = await roundTrip(client, [
      ...before,
      ...message.statements(),
      ...after,
    ]);
    if (error) throw error;
    rows = results.slice(before.length, results.length - after.length);
  }
  return rows;
}

/** Also throws if an answer is not to be believed, though the server found nothing wrong. */
async function transact(
  client: PooledClient,
  opening: readonly string[],
  statements: readonly Statement[],
): Promise<Row[][]> {
  const { results, error, isIdle } = await roundTrip(client, [...opening, ...statements]);
  // After a failover the address may still lead to a replica, whose rows and even tables are old.
  if (results[opening.length - 1]?.[0][0] === 'on') throw REPLICA;
  if (error) throw error;
  // The statements have joined a transaction that began earlier, and have not been committed.
  if (!isIdle) throw IN_TRANSACTION;
  return results.slice(opening.length);
}
