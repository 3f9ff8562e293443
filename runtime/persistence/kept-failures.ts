import type { GroupCommit } from '../../mailboxes/recoverable/group-commit.ts';
import type { Entry } from '../../mailboxes/recoverable/store.ts';
import { bareName } from '../messaging/headers.ts';
import type { PersistenceClient } from './client.ts';
import {
  FAILURES,
  type FailureFields,
  nameOf,
  type OnDamage,
  parse,
  soundRecords,
} from './coordinator/format.ts';
import { damageTo, unpackStored } from './damage.ts';
import { locatorOf, requestFor } from './protocol.ts';

/** A message whose handler threw while nobody waited for the reply. It is kept in the store. */
export interface KeptFailure {
  readonly address: string;
  /** As the handler saw it, and will again if the message is sent again. */
  readonly messageId: string;
  readonly name: string;
  readonly payload: unknown;
  readonly error: unknown;
  /** In milliseconds since 1970. */
  readonly failedAt: number;
  /** Moves it to the back of its actor's mailbox. False if it is no longer kept. */
  resend(): Promise<boolean>;
  /** Erases it. False if it is no longer kept. */
  discard(): Promise<boolean>;
}

/** The kept failures of one actor, or of all, read a page at a time. Damaged ones come last. */
export async function* keptFailures(
  writer: GroupCommit,
  client: PersistenceClient,
  only: string | undefined,
): AsyncGenerator<KeptFailure> {
  for await (const addresses of only === undefined ? writer.owners(FAILURES) : [[only]]) {
    for (const address of addresses) {
      const damaged: KeptFailure[] = [];
      const read = (entry: Entry): KeptFailure => describe(client, address, entry);
      const onDamage: OnDamage = (key, cause) => {
        const error = damageTo(address, cause, 'Discard that kept failure.');
        const unknown = { name: '', payload: undefined, failedAt: 0 };
        damaged.push({ ...handleOf(client, address, key as string), ...unknown, error });
      };
      yield* soundRecords(writer, address, FAILURES, read, onDamage);
      yield* damaged;
    }
  }
}

function describe(client: PersistenceClient, address: string, { key, value }: Entry): KeptFailure {
  const [[name, , failedAt, error], payload] = parse<FailureFields>(FAILURES, key, value);
  const what = nameOf(FAILURES, key);
  return {
    ...handleOf(client, address, key as string),
    name: bareName(name),
    payload: unpackStored(client.storedSerializer, payload, what),
    error: unpackStored(client.storedSerializer, error, what),
    failedAt,
  };
}

function handleOf(
  client: PersistenceClient,
  address: string,
  messageId: string,
): Pick<KeptFailure, 'address' | 'messageId' | 'resend' | 'discard'> {
  const to = locatorOf(address);
  return {
    address,
    messageId,
    resend: () => client.call(requestFor('resend', to, messageId)),
    discard: () => client.call(requestFor('discard', to, messageId)),
  };
}
