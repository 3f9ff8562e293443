import * as is from '../../../mailboxes/validation.ts';
import { nodeName, nodeUrl } from '../../../transports/websocket/names.ts';
import type { Ask } from '../../messaging/ask.ts';
import { AbandonedAsks, reportLateError } from '../../messaging/late-errors.ts';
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
  private readonly abandoned = new AbandonedAsks();
  private lastTicket = 0;

  constructor(node: Node) {
    const { serializer, runtime } = node.refProvider;
    this.returnAddress = serializer.encoder.encode(runtime.home, 'home');
    node.provide(ANSWER, ({ system, ticket, isError, value }, caller) => {
      // The tickets of this node's earlier runs mean nothing now.
      const own = system === runtime.home.system ? ticket : 0;
      const ask = this.asks.get(own);
      if (ask === undefined && !isError) return;
      const answer = serializer.decoder.decode(value);
      this.asks.take(own);
      if (ask === undefined) {
        this.abandoned.report(runtime.env.hooks, own, answer, `(an actor on ${caller.node})`);
      } else if (isError) ask.reject(answer);
      else ask.resolve(answer);
    });
  }

  /** Lists an ask, and gives it its ticket. */
  await(ask: Ask): void {
    ask.ticket = ++this.lastTicket;
    this.asks.add(ask.ticket, ask);
  }

  forget(ask: Ask): void {
    if (this.asks.take(ask.ticket)) this.abandoned.add(ask.ticket, ask);
  }
}

/** Which ask waits for an answer, and on which run of which node. Plain data. */
export interface Asker {
  readonly system: string;
  readonly node: string;
  readonly url?: string;
  readonly ticket: number;
}

/** An ask that an actor has taken from its queue. Plain data. */
export interface TakenAsk {
  readonly address: string;
  readonly name: string;
  readonly asker: Asker;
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
  { address, name, asker: { system, node, url, ticket } }: TakenAsk,
): Reply {
  const { serializer, runtime } = refProvider;
  const answerOf = (isError: boolean, answer: unknown) => {
    return { system, ticket, isError, value: serializer.encoder.encode(answer, 'reply') };
  };
  // Only a failure is acknowledged, so that it is reported here if the asker's node has gone.
  const reject = (error: unknown): void => {
    refProvider
      .call({ node, url }, ANSWER, answerOf(true, serializer.portable(error)))
      .catch(() => reportLateError(runtime.env.hooks, error, address, name));
  };
  return {
    reject,
    resolve(value) {
      try {
        refProvider.notify({ node, url }, ANSWER, answerOf(false, value));
      } catch (error) {
        reject(error);
      }
    },
  };
}
