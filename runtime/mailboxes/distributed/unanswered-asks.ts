import { InboundCalls } from '../../messaging/inbound-calls.ts';
import { quote } from '../../messaging/quote.ts';
import type { Reply } from '../../messaging/reply.ts';
import type { RemoteRefProvider } from '../../remote/ref-provider.ts';
import { service } from '../../threads/rpc.ts';
import { workerDied } from '../../threads/thread-channels.ts';
import { replyTo, type TakenAsk } from './replies.ts';

const ASK_TAKEN = service<{ number: number; ask: TakenAsk }>('queue-ask-taken');
const ASK_ANSWERED = service<number>('queue-ask-answered');

/** For each worker. A deferred reply may never come, so past this the oldest are left to time out. */
const MAX_TRACKED = 100_000;

let lastNumber = 0;

/**
 * The reply to an ask. A stashed or deferred ask has left its queue, and its asker does not know which
 * worker has it. So a worker tells the main thread of each ask before its turn, and after its answer.
 */
export function trackAsk(refProvider: RemoteRefProvider, ask: TakenAsk): Reply {
  const { rpc, thread } = refProvider.runtime;
  const reply = replyTo(refProvider, ask);
  if (thread === 0) return reply;
  const number = ++lastNumber;
  rpc.notify(0, ASK_TAKEN, { number, ask });
  return {
    resolve(value) {
      reply.resolve(value);
      rpc.notify(0, ASK_ANSWERED, number);
    },
    reject(error) {
      reply.reject(error);
      rpc.notify(0, ASK_ANSWERED, number);
    },
  };
}

/** On the main thread: rejects the asks that a worker had not answered when it died. An asker heeds one answer. */
export function failAsksOfDeadWorkers(refProvider: RemoteRefProvider): void {
  const { rpc, channels } = refProvider.runtime;
  const asks = new InboundCalls<TakenAsk>(MAX_TRACKED);
  rpc.provide(ASK_TAKEN, ({ number, ask }, thread) => asks.add(thread, number, ask));
  rpc.provide(ASK_ANSWERED, (number, thread) => void asks.take(thread, number));
  channels.onDeath.push(({ thread, causeOfDeath }) => {
    for (const ask of asks.takeAll(thread)) {
      const { address, name } = ask;
      replyTo(refProvider, ask).reject(
        workerDied(`Message ${quote(name)} to ${quote(address)}`, thread, causeOfDeath),
      );
    }
  });
}
