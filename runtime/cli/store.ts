import { resolve } from 'node:path';
import { openFileStore } from '../../mailboxes/recoverable/file/file-store.ts';
import {
  type Findings,
  MAX_LISTED_PROBLEMS,
  salvageFileStore,
} from '../../mailboxes/recoverable/file/inspect.ts';
import { SPACES, type Store, type StoreReader } from '../../mailboxes/recoverable/store.ts';
import { quote } from '../messaging/quote.ts';
import {
  FAILURES,
  MAIL,
  nameOf,
  type OnDamage,
  OUTBOX,
  TABLE,
  TIMERS,
} from '../persistence/coordinator/format.ts';
import {
  type Command,
  command,
  dispatch,
  type ExitCode,
  FAILED,
  OK,
  UsageError,
} from './arguments.ts';
import { checkIsNew, checkIsStore, reading, writeCopy } from './directory.ts';
import { toJson } from './json.ts';
import { complain, print, printable, row } from './output.ts';
import { checkSchema, reachPostgres } from './postgres.ts';
import { resendFailures } from './resend.ts';
import { findUndecodable, repair, type Undecodable } from './salvage.ts';
import { addressesIn, describeSpace } from './stored-records.ts';

const HELP = `Usage: postlane store COMMAND DIRECTORY [...]

Works on a file store that no system has open. Only resend changes it.

Commands:
  list       Show each actor, and how much it holds
  verify     Check every checksum
  dump       Print the records as lines of JSON
  failures   Show the kept failures
  resend     Put kept failures back in their mailboxes
  copy       Copy it to a new directory, or to PostgreSQL
  salvage    Copy what can be read of a damaged store to a new directory`;

const counted = (count: number, noun: string): string =>
  `${count} ${noun}${count === 1 ? '' : 's'}`;
const sizeOf = ({ values, bytes }: { values: number; bytes: number }): string =>
  `${counted(values, 'value')} (${counted(bytes, 'byte')})`;
const say = (text: string): Promise<boolean> => print(printable(text));

/** `only` if the store has that actor, and with none given, those with anything in `space`. */
async function select(reader: StoreReader, only?: string, space?: number): Promise<string[]> {
  if (only === undefined) return addressesIn(reader, space);
  for (let each = 0; each < SPACES; each++) if (!reader.lacks(only, each)) return [only];
  throw new Error(`The store has no actor ${quote(only)}. \`postlane store list\` shows them all.`);
}

async function printProblems({ problems, problemCount }: Findings): Promise<void> {
  for (const problem of problems) await say(problem);
  if (problemCount > problems.length) await say(`and ${problemCount - problems.length} more`);
}

/** Opens what can be read. Its findings include the records that do not decode. */
async function examine(
  directory: string,
): Promise<Findings & { reader: StoreReader; undecodable: Undecodable[] }> {
  const findings = await salvageFileStore(directory);
  const undecodable = await findUndecodable(findings.reader).catch(async (error) => {
    await findings.reader.close();
    throw error;
  });
  for (const { address, space, key } of undecodable) {
    if (++findings.problemCount > MAX_LISTED_PROBLEMS) continue;
    findings.problems.push(`${quote(address)}: ${nameOf(space, key)} does not decode`);
  }
  return { ...findings, undecodable };
}

/** Lets a command go past damaged records, naming each, and fail at its end. */
class Skipped {
  exitCode: ExitCode = OK;

  readonly of =
    (address: string): OnDamage =>
    (_, { message, code }) => {
      complain(`Skipped a record of ${quote(address)}. ${message} (${code})`);
      this.exitCode = FAILED;
    };
}

const list = command(
  {
    name: 'store list',
    operands: ['DIRECTORY'],
    flags: {},
    help: `Usage: postlane store list DIRECTORY

Prints a line for each actor, with tabs between its address and its counts of waiting
messages, table rows, timers, kept failures and messages on their way to other nodes.`,
  },
  ([directory]) =>
    reading(directory, async (reader) => {
      await print(row('ADDRESS', 'MAIL', 'ROWS', 'TIMERS', 'FAILURES', 'OUTBOX'));
      for (const address of await addressesIn(reader)) {
        const spaces = [MAIL, TABLE, TIMERS, FAILURES, OUTBOX];
        const extents = await Promise.all(spaces.map((space) => reader.extent(address, space)));
        if (!(await print(row(address, ...extents.map(({ count }) => count))))) break;
      }
      return OK;
    }),
);

const verify = command(
  {
    name: 'store verify',
    operands: ['DIRECTORY'],
    flags: {},
    help: `Usage: postlane store verify DIRECTORY

Checks the index, the journal's tail and every live value. If there is damage, prints the
file and offset of each problem, and exits with 1.`,
  },
  async ([directory]) => {
    await checkIsStore(directory);
    const findings = await examine(directory);
    await findings.reader.close();
    if (findings.problemCount === 0) {
      await say(`The store is sound: ${sizeOf(findings)}.`);
      return OK;
    }
    await printProblems(findings);
    const problems = counted(findings.problemCount, 'problem');
    complain(`The store has ${problems}. Restore a backup, or use \`postlane store salvage\`.`);
    return FAILED;
  },
);

const dump = command(
  {
    name: 'store dump',
    operands: ['DIRECTORY', '[ADDRESS]'],
    flags: {},
    help: `Usage: postlane store dump DIRECTORY [ADDRESS]

Prints the records of every actor, or of one, as a line of JSON each. A value that JSON
cannot hold is tagged, as in {"$bigint":"7"}.`,
  },
  ([directory, only]) =>
    reading(directory, async (reader) => {
      const skipped = new Skipped();
      for (const address of await select(reader, only)) {
        for (let space = 0; space < SPACES; space++) {
          for await (const record of describeSpace(reader, address, space, skipped.of(address))) {
            const fields = Object.entries(record).filter(([, value]) => value !== undefined);
            const line = toJson({ address, ...Object.fromEntries(fields) });
            if (!(await say(JSON.stringify(line)))) return skipped.exitCode;
          }
        }
      }
      return skipped.exitCode;
    }),
);

const failures = command(
  {
    name: 'store failures',
    operands: ['DIRECTORY', '[ADDRESS]'],
    flags: {},
    help: `Usage: postlane store failures DIRECTORY [ADDRESS]

Prints the messages that failed while nobody waited for them, of every actor or of one.
\`postlane store dump\` has their payloads and stack traces.`,
  },
  ([directory, only]) =>
    reading(directory, async (reader) => {
      const addresses = await select(reader, only, FAILURES);
      const skipped = new Skipped();
      await print(row('ADDRESS', 'ID', 'FAILED', 'MESSAGE', 'ERROR'));
      for (const address of addresses) {
        for await (const failure of describeSpace(reader, address, FAILURES, skipped.of(address))) {
          const { messageId, failedAt, name, error } = failure;
          const reason = error instanceof Error ? error : JSON.stringify(toJson(error));
          const cells = [messageId, failedAt, name, reason].map(String);
          if (!(await print(row(address, ...cells)))) return skipped.exitCode;
        }
      }
      return skipped.exitCode;
    }),
);

const resend = command(
  {
    name: 'store resend',
    operands: ['DIRECTORY', '[ADDRESS]'],
    flags: { all: { type: 'boolean' }, id: { type: 'string' } },
    help: `Usage: postlane store resend DIRECTORY ADDRESS [--id=ID]
       postlane store resend DIRECTORY --all

Moves kept failures to the back of their actors' mailboxes, oldest first. They are handled
when a system next opens the store.

Options:
  --id=ID   Only this one of the actor's failures, as \`postlane store failures\` shows it
  --all     The failures of every actor`,
  },
  async ([directory, only], { all = false, id }) => {
    if (all === (only !== undefined)) throw new UsageError('Give either ADDRESS or --all.');
    if (all && id !== undefined) throw new UsageError('--id needs an ADDRESS, not --all.');
    const addresses = await reading(directory, (reader) => select(reader, only, FAILURES));
    const store = await openFileStore(directory);
    const skipped = new Skipped();
    const count = await resendFailures(store, addresses, id, skipped.of).finally(() =>
      store.close(),
    );
    if (count === 0 && id !== undefined) {
      const text = `${quote(only)} has no kept failure ${quote(id)}. \`postlane store failures\` shows them all.`;
      throw new Error(text);
    }
    await say(`Queued ${counted(count, 'message')} for when the store is next opened.`);
    return skipped.exitCode;
  },
);

const copy = command(
  {
    name: 'store copy',
    operands: ['DIRECTORY', '[TARGET]'],
    flags: { postgres: { type: 'boolean' }, schema: { type: 'string' } },
    help: `Usage: postlane store copy DIRECTORY TARGET
       postlane store copy DIRECTORY --postgres [--schema NAME]

Copies a store to TARGET, a directory that does not exist yet, or to PostgreSQL.

Options:
  --postgres      Copy to the database at POSTLANE_DATABASE_URL
  --schema NAME   A new or empty schema. Default: postlane`,
  },
  async ([directory, target], flags) => {
    checkSchema(flags);
    if (!flags.postgres === !target) throw new UsageError('Give either TARGET or --postgres.');
    if (/^postgres(ql)?:/.test(target)) {
      throw new UsageError('Put the database URL in POSTLANE_DATABASE_URL, and give --postgres.');
    }
    if (target) {
      await checkIsNew(target, directory);
      const copied = await reading(directory, (reader) => writeCopy(reader, target));
      await say(`Copied ${sizeOf(copied)} to ${resolve(target)}.`);
      return OK;
    }
    const { url, cluster } = await reachPostgres();
    await checkIsStore(directory);
    const copied = await cluster.copyToPostgres(directory, url, { schema: flags.schema });
    await say(`Copied ${sizeOf(copied)} to PostgreSQL.`);
    return OK;
  },
);

const salvage = command(
  {
    name: 'store salvage',
    operands: ['DIRECTORY', 'TARGET'],
    flags: {},
    help: `Usage: postlane store salvage DIRECTORY TARGET

Copies all that can be read of a damaged store to TARGET, a directory that does not exist
yet, and prints what could not. Commits after a lost one are kept, so the result may be a
state that the actors were never in. Prefer a backup.`,
  },
  async ([directory, target]) => {
    await checkIsStore(directory);
    await checkIsNew(target, directory);
    const { reader, undecodable, ...findings } = await examine(directory);
    const finish = async (copy: Store): Promise<void> => {
      if (findings.problemCount > 0) await repair(copy, undecodable);
    };
    const copied = await writeCopy(reader, target, finish).finally(() => reader.close());
    await printProblems(findings);
    const problems = counted(findings.problemCount, 'problem');
    await say(`Salvaged ${sizeOf(copied)} to ${resolve(target)}, and met ${problems}.`);
    if (findings.problemCount > 0) {
      complain('Messages may have been lost, or be handled again. Check the copy before using it.');
    }
    return OK;
  },
);

/** `postlane store` */
export const store: Command = (args) =>
  dispatch('postlane store', HELP, args, { list, verify, dump, failures, resend, copy, salvage });
