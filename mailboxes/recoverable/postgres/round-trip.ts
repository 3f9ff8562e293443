import pg from 'pg';
import { MAX_DELAY_MS } from '../../validation.ts';
import { NATIVE } from './failure.ts';
import type { PooledClient } from './pool.ts';

/** Columns come as PostgreSQL prints them, whatever parsers the application has set. */
export type Row = (string | null)[];

/**
 * The server logs the text of a statement that fails, and shows it to other sessions. So whatever
 * comes from the application's actors or names a node goes in `values`.
 */
export type Statement =
  string | { readonly text: string; readonly values: readonly (string | null)[] };

export interface Answer {
  /** The rows of each statement that ran to its end. */
  readonly results: Row[][];
  /** What stopped the rest. */
  readonly error?: unknown;
  /** The session was left outside any transaction. */
  readonly isIdle: boolean;
}

/** pg replaces `callback` to clear its timer, and so do tracers to end their spans. */
interface Submitted {
  callback(error?: unknown): void;
}

/** Keeps Pgpool-II from sending a lone `SELECT` to a replica. */
const ON_PRIMARY = '/*NO LOAD BALANCE*/';

const textOf = (statement: Statement): string =>
  typeof statement === 'string' ? statement : statement.text;

/**
 * Sends statements together, and waits once. Unless one is `BEGIN`, they are one transaction. pg's
 * own queries take values for a single statement only, so this one is submitted as a cursor is.
 */
export function roundTrip(client: PooledClient, statements: readonly Statement[]): Promise<Answer> {
  return new Promise((resolve) => {
    const text = statements.map(textOf).join(';\n');
    const results: Row[][] = [];
    let rows: Row[] = [];
    let isIdle = false;
    const callback = (error?: unknown): void => resolve({ results, error, isIdle });
    // All are own properties, since a wrapper of the client may pass on a copy.
    const query = Object.assign(new pg.Query(text), {
      text,
      rowMode: 'array' as const,
      types: pg.types,
      // Overrides a pool's own deadline, which allows for no long statement.
      query_timeout: MAX_DELAY_MS,
      callback,
      submit(this: Submitted, connection: pg.Connection): void {
        if (typeof connection.parse !== 'function') {
          this.callback(NATIVE);
          return;
        }
        connection.prependOnceListener('readyForQuery', ({ status }) => {
          isIdle = status === 'I';
        });
        if (statements.every((statement) => typeof statement === 'string')) connection.query(text);
        else sendBound(connection, statements);
      },
      handleRowDescription(): void {},
      handleDataRow({ fields }: { fields: Row }): void {
        rows.push(fields);
      },
      handleCommandComplete(): void {
        results.push(rows);
        rows = [];
      },
      handleError(this: Submitted, error: unknown): void {
        this.callback(error);
      },
      handleReadyForQuery(this: Submitted): void {
        this.callback();
      },
    });
    Promise.resolve(client.query(query)).catch(callback);
  });
}

/** Statements and portals have no names, so none outlives the transaction. */
function sendBound(connection: pg.Connection, statements: readonly Statement[]): void {
  connection.stream.cork?.();
  try {
    for (const statement of statements) {
      const values = typeof statement === 'string' ? [] : [...statement.values];
      connection.parse({ name: '', text: ON_PRIMARY + textOf(statement), types: [] }, true);
      connection.bind({ values }, true);
      connection.execute({}, true);
    }
    connection.sync();
  } finally {
    connection.stream.uncork?.();
  }
}
