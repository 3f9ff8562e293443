import { GroupCommit } from '../../mailboxes/recoverable/group-commit.ts';
import type { Entry, Store } from '../../mailboxes/recoverable/store.ts';
import {
  FAILURES,
  type FailureFields,
  MAIL,
  type MailFields,
  type OnDamage,
  parse,
  RecordWriter,
  soundRecords,
} from '../persistence/coordinator/format.ts';
import { NO_THREAD } from '../persistence/coordinator/message-queue.ts';

/**
 * Moves kept failures to the back of their actors' mail, oldest first, and counts them. It needs no
 * definition and runs no actor. Each move is atomic, so after a crash a message is in one place.
 */
export async function resendFailures(
  store: Store,
  addresses: readonly string[],
  only: string | undefined,
  onDamageTo: (address: string) => OnDamage,
): Promise<number> {
  const writer = new GroupCommit(store);
  const records = new RecordWriter(writer);
  let count = 0;
  for (const address of addresses) {
    let seq = (await store.extent(address, MAIL)).last ?? 0;
    for (const id of only === undefined
      ? await oldestFirst(store, address, onDamageTo(address))
      : [only]) {
      const kept = await store.get(address, FAILURES, id);
      if (kept === undefined) continue;
      const [[name, stamp], payload] = parse<FailureFields>(FAILURES, id, kept);
      const fields: MailFields = [name, stamp, undefined, false, '', NO_THREAD];
      writer.delete(address, FAILURES, id);
      records.put(address, MAIL, ++seq, fields, payload);
      count++;
      if (writer.congested) await writer.sync();
    }
  }
  await writer.sync();
  return count;
}

async function oldestFirst(store: Store, address: string, onDamage: OnDamage): Promise<string[]> {
  const failures: { id: string; stamp: string; at: number }[] = [];
  const read = ({ key, value }: Entry): (typeof failures)[number] => {
    const [[, stamp, at]] = parse<FailureFields>(FAILURES, key, value);
    return { id: key as string, stamp, at };
  };
  for await (const each of soundRecords(store, address, FAILURES, read, onDamage))
    failures.push(each);
  // Within a millisecond, the stamps of messages from outside still rise with their order.
  failures.sort(
    (a, b) => a.at - b.at || a.stamp.length - b.stamp.length || (a.stamp < b.stamp ? -1 : 1),
  );
  return failures.map(({ id }) => id);
}
