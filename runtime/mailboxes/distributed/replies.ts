import * as is from '../../../mailboxes/validation.ts';
import { nodeName, nodeUrl } from '../../../transports/websocket/names.ts';
import type { Ask } from '../../messaging/ask.ts';
import { PendingCalls } from '../../messaging/pending-calls.ts';
import type { Reply } from '../../messaging/reply.ts';
import type { Node } from '../../remote/node.ts';
import type { RemoteRefProvider } from '../../remote/ref-provider.ts';
import { procedure } from '../../remote/rpc.ts';

const ANSWER = procedure<{ system: string; ticket: number; isError: boolean; value: Uint8Array }>(
  'queue-answer',
  {
    system: is.text,
    ticket: is.anything,
    isError: is.flag,
    value: is.rule('bytes', (value) => value instanceof Uint8Array),
  },
);

const ADDRESS_RULES = { system: is.text, node: nodeName, url: nodeUrl };

/** Answers to the asks that went through queues. They go straight back to the asker's node. */
export class Replies {
  /** Follows the payload of each of this node's asks. */
  readonly returnAddress: Uint8Array;
  private readonly asks = new PendingCalls<Ask>();
  private lastTicket = 0;

  constructor(node: Node) {
    const { serializer, runtime } = node.refProvider;
    this.returnAddress = serializer.encoder.encode(runtime.home, 'home');
    node.provide(ANSWER, ({ system, ticket, isError, value }) => {
      const ask = system === runtime.home.system ? this.asks.get(ticket) : undefined;
      if (isError) ask?.reject(serializer.decoder.decode(value));
      else ask?.resolve(serializer.decoder.decode(value));
    });
  }

  /** Lists an ask, and gives it its ticket. */
  await(ask: Ask): void {
    ask.ticket = ++this.lastTicket;
    this.asks.add(ask.ticket, ask);
  }

  forget(ask: Ask): void {
    this.asks.take(ask.ticket);
  }
}

/** Which ask waits for an answer, and on which run of which node. Plain data. */
export interface Asker {
  readonly system: string;
  readonly node: string;
  readonly url?: string;
  readonly ticket: number;
}

/** Throws for a bad address. */
export function askerAt(address: unknown, ticket: number): Asker {
  is.checkOptions('A return address', address ?? null, ADDRESS_RULES, ['system', 'node']);
  const { system, node, url } = address as Omit<Asker, 'ticket'>;
  return { system, node, url, ticket };
}

/** Where the answer goes to an ask that was taken from a queue. */
export function replyTo(
  refProvider: RemoteRefProvider,
  { system, node, url, ticket }: Asker,
): Reply {
  const { serializer } = refProvider;
  const send = (isError: boolean, answer: unknown): void => {
    const value = serializer.encoder.encode(answer, 'reply');
    refProvider.notify({ node, url }, ANSWER, { system, ticket, isError, value });
  };
  const reject = (error: unknown): void => send(true, serializer.portable(error));
  return {
    reject,
    resolve(value) {
      try {
        send(false, value);
      } catch (error) {
        reject(error);
      }
    },
  };
}
