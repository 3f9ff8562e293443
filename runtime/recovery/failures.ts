import type { GroupCommit } from '../../mailboxes/recoverable/group-commit.ts';
import { untagged } from '../actor/trace-tag.ts';
import type { Desk } from './desk.ts';
import { FAILURES, type FailureFields, pagesOf, parse } from './ledger/records.ts';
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

/** The kept failures of one actor, or of all, read a page at a time. */
export async function* keptFailures(
  writer: GroupCommit,
  desk: Desk,
  only: string | undefined,
): AsyncGenerator<KeptFailure> {
  for await (const addresses of only === undefined ? writer.owners(FAILURES) : [[only]]) {
    for (const address of addresses) {
      for await (const page of pagesOf(writer, address, FAILURES)) {
        for (const { key, value } of page) yield describe(desk, address, key as string, value);
      }
    }
  }
}

function describe(desk: Desk, address: string, messageId: string, record: Uint8Array): KeptFailure {
  const [[name, , failedAt, error], payload] = parse<FailureFields>(record);
  const to = locatorOf(address);
  return {
    address,
    messageId,
    name: untagged(name),
    payload: desk.packer.unpack(payload),
    error: desk.packer.unpack(error),
    failedAt,
    resend: () => desk.call(requestFor('resend', to, messageId)),
    discard: () => desk.call(requestFor('discard', to, messageId)),
  };
}
