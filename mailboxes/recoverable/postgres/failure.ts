import type pg from 'pg';
import { PostlaneError } from '../../errors.ts';

/**
 * SQLSTATEs that time may cure: a lost connection, a server made read-only by a failover, a rotated
 * password, a deadlock, lack of resources, a busy lock, a shutdown or timeout, and failed I/O.
 */
const PASSING = /^(08|25|28|40|53|55P03|57|58)/;

const READ_ONLY = '25006';

/** What a failure's text says of the database, and what it must not say. */
export interface Subject {
  readonly label: string;
  readonly password: string | undefined;
}

/** A failed call. Its text is free of the password, and it keeps no cause that might not be. */
export class DatabaseFailure extends PostlaneError {
  /** Absent when the server gave no answer. */
  readonly sqlState: string | undefined;
  /** A server that turns connections away is down, whatever reason it or its proxy gives. */
  readonly mayPass: boolean;

  constructor(error: unknown, { label, password }: Subject, wasConnected: boolean) {
    const { message, code, severity } = error as Partial<pg.DatabaseError>;
    const sqlState = severity === undefined ? undefined : code;
    let reason = message || code || 'no reason given';
    if (password) reason = reason.replaceAll(password, '***');
    super('STORE_FAILED', `Cannot use ${label}: ${JSON.stringify(reason)}. ${adviceFor(sqlState)}`);
    this.sqlState = sqlState;
    this.mayPass = !wasConnected || sqlState === undefined || PASSING.test(sqlState);
  }
}

/** As the server itself would have refused a write. */
export const readOnly = (): Error =>
  Object.assign(new Error('the server is a replica, or is read-only'), {
    severity: 'ERROR',
    code: READ_ONLY,
  });

function adviceFor(sqlState: string | undefined): string {
  if (sqlState === undefined) {
    return 'Check that the server is running and reachable, and the address, password and TLS settings.';
  }
  if (sqlState.startsWith('28')) return 'Check the user name and password, and pg_hba.conf.';
  // PgBouncer has this one code for all that it refuses.
  if (sqlState === '08P01') return "Check the user name and password, and any pooler's log.";
  if (sqlState === READ_ONLY) return 'Connect to the primary.';
  if (sqlState === '3D000') return 'Create the database, or correct its name.';
  if (sqlState === '42501') return 'Give the user a schema of its own, or the right to create one.';
  if (sqlState === '42P07') return 'Give the store a schema of its own.';
  return `Look for SQLSTATE ${sqlState} in the server's log.`;
}
