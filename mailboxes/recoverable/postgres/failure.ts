import type pg from 'pg';
import { PostlaneError } from '../../errors.ts';
import { isDenial, remedyForDenial } from '../../permission-model.ts';

/**
 * SQLSTATEs that the same statement would meet again on any connection: bad data (21, 22), a
 * constraint, trigger or rule that somebody added (09, 23, 27, 2F, 38, 39, 44, P0), a schema or a
 * right that is gone (3F, 42), a statement past a fixed limit, damage, and our own refusal (PL).
 *
 * Every other may pass, since poolers and hosted services report their own troubles under any code,
 * most often XX000 and 08P01. So may 42P03 and 42P05, which another client of a pooler leaves behind,
 * and 54000, which is how a server refuses writes until it has been vacuumed.
 */
const LASTING = /^(09|2[1237F]|3[89F]|42(?!P0[35])|44|54(?!000)|P[0L]|XX00[12])/;
/** These end the connection, and say nothing about the statement. */
const ENDS_SESSION = /^(FATAL|PANIC)$/;
/** Refusals of a connection by a server or a pooler that is full, starting, or between servers. */
const BUSY = /^(08(?!P01)|53|57|XX000)/;
/** PgBouncer has one code for those and for a wrong password. */
const BUSY_POOLER = /no more connections|query_wait_timeout|server_login_retry|shutting down/;

/** A fault that the store finds by itself. */
class Finding {
  readonly message: string;
  readonly advice: string;
  readonly mayPass: boolean;

  constructor(message: string, advice: string, mayPass: boolean) {
    this.message = message;
    this.advice = advice;
    this.mayPass = mayPass;
  }
}

export const REPLICA = new Finding(
  'the server is a replica, or is read-only',
  'Connect to the primary.',
  true,
);
export const IN_TRANSACTION = new Finding(
  'a client of the pool was in a transaction, which has now been rolled back',
  'Have the application commit or roll back before it releases a client.',
  true,
);
export const ENDED = new Finding(
  'the pool has been ended',
  'Await system.shutdown() before pool.end().',
  false,
);
export const NATIVE = new Finding(
  'the pool’s clients are not pg’s JavaScript clients',
  'Give the store a URL, or a pg.Pool that does not use pg-native.',
  false,
);

/** A failed call. Its text is free of the password, and it keeps no cause that might not be. */
export class DatabaseFailure extends PostlaneError {
  /** Absent unless the server refused. */
  readonly sqlState: string | undefined;
  /** A server that turns connections away is down, whatever reason it or its proxy gives. */
  readonly mayPass: boolean;
  /** It may pass, and does not suggest that the address, the password or the server is the wrong one. */
  readonly isBrief: boolean;

  constructor(
    error: unknown,
    label: string,
    censor: (text: string) => string,
    wasConnected: boolean,
  ) {
    const { message, code, severity } = Object(error) as Partial<pg.DatabaseError>;
    const sqlState = severity === undefined ? undefined : code;
    const finding = error instanceof Finding ? error : undefined;
    const reason = JSON.stringify(censor(String(message || code || 'no reason given')));
    const advice = isDenial(error) ? `${remedyForDenial(error)}.` : adviceFor(sqlState);
    super('STORE_FAILED', `Cannot use ${label}: ${reason}. ${finding?.advice ?? advice}`);
    this.sqlState = sqlState;
    const isLasting = LASTING.test(sqlState ?? '') && !ENDS_SESSION.test(severity ?? '');
    this.mayPass = finding?.mayPass ?? !(wasConnected && isLasting);
    const isBusy = BUSY.test(sqlState ?? '') || BUSY_POOLER.test(reason);
    this.isBrief = this.mayPass && error !== REPLICA && (wasConnected || isBusy);
  }
}

function adviceFor(sqlState: string | undefined): string {
  if (sqlState === undefined) {
    return 'Check that the server is running and reachable, and the address, password and TLS settings.';
  }
  if (sqlState.startsWith('28')) return 'Check the user name and password, and pg_hba.conf.';
  // PgBouncer has this one code for all that it refuses.
  if (sqlState === '08P01') return "Check the user name and password, and any pooler's log.";
  if (sqlState === '25006') return REPLICA.advice;
  if (sqlState === '25001' || sqlState === '25P02') return IN_TRANSACTION.advice;
  if (sqlState === '3D000') return 'Create the database, or correct its name.';
  if (sqlState === '42501') return 'Give the user a schema of its own, or the right to create one.';
  if (/^XX00[12]$/.test(sqlState)) return 'The database is damaged: restore a backup.';
  if (sqlState === '53100') return 'Give the server more disk, or raise its quota.';
  if (sqlState === '53300') return 'Raise max_connections, or connect through a pooler.';
  if (sqlState === '42P01') return 'Restore the schema, if it has been dropped or changed.';
  if (sqlState === '42P07') return 'Give the store a schema of its own.';
  return `Look for SQLSTATE ${sqlState} in the server's log.`;
}
