import type { Memory } from '../../../mailboxes/memory.ts';
import type { RemoteRefProvider } from '../../remote/ref-provider.ts';
import { checkEnd, checkLength, messageOf } from '../../remote/wire-format.ts';
import type { Recipient } from '../mailbox.ts';
import { lifeOf, type QueueLocator } from './locator.ts';
import { type Asker, askerAt } from './replies.ts';
import { trackAsk } from './unanswered-asks.ts';

// A record in the queue is a byte with its kind, then:
//   TELL   name, payload
//   ASK    ticket, name, payload, return address
//   STOP   like TELL, with `lifeOf` the actor that it is meant for in place of a name
export const TELL = 1;
export const ASK = 2;
export const STOP = 3;

export const TICKET = 1;
export const TELL_HEADER_BYTES = 1;
export const ASK_HEADER_BYTES = 9;

/** Leaves the queue's own messages room to wrap a record within the codec's limit. */
export const MAX_RECORD_BYTES = 63 * 2 ** 20;

/** Where a record is. */
export interface Span {
  readonly memory: Memory;
  readonly offset: number;
  readonly length: number;
}

/** Hands a message to `recipient`. Any other record begins no turn, and the result says what it is. */
export function deliverRecord(
  refProvider: RemoteRefProvider,
  locator: QueueLocator,
  { memory, offset, length }: Span,
  recipient: Pick<Recipient, 'handle'>,
): 'message' | 'stop' | 'nothing' {
  const { decoder } = refProvider.serializer;
  const end = offset + length;
  const kind = memory.bytes[offset];
  let name: string;
  let payload: unknown;
  let asker: Asker | undefined;
  try {
    if (!(kind >= TELL && kind <= STOP)) throw new Error(`Its kind is ${kind}.`);
    const headerBytes = kind === ASK ? ASK_HEADER_BYTES : TELL_HEADER_BYTES;
    checkLength(offset, end, headerBytes);
    name = decoder.readString(memory, offset + headerBytes, end);
    payload = decoder.read(memory, decoder.end, end);
    if (kind === ASK) {
      const ticket = memory.view.getFloat64(offset + TICKET, true);
      asker = askerAt(decoder.read(memory, decoder.end, end), ticket);
    }
    checkEnd(decoder.end, end);
  } catch (error) {
    // It may have come by way of a replica, so there is no link to blame.
    const fields = { actor: locator.address, detail: messageOf(error) };
    refProvider.runtime.env.hooks.logger.warn(
      fields,
      'A distributed mailbox dropped a malformed record',
    );
    return 'nothing';
  }
  if (kind === STOP) return name === lifeOf(locator) ? 'stop' : 'nothing';
  recipient.handle(
    name,
    payload,
    asker && trackAsk(refProvider, { address: locator.address, name, asker }),
  );
  return 'message';
}
