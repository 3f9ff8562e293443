import { quote } from '../../messaging/quote.ts';
import type { Outpost } from '../../remote/ref-provider.ts';
import { service } from '../../threads/rpc.ts';
import { workerDied } from '../../threads/thread-channels.ts';
import type { Reply } from '../mailbox.ts';
import { type Asker, replyTo } from './replies.ts';

/** An ask that an actor has taken from its queue, and has yet to answer. */
interface Debt {
  readonly address: string;
  readonly name: string;
  readonly asker: Asker;
}

const OWE = service<{ number: number; debt: Debt }>('queue-owe');
const PAID = service<number>('queue-paid');

/** For each worker. A deferred reply may never come, so past this the oldest are left to time out. */
const MAX_DEBTS = 100_000;

let lastNumber = 0;

/**
 * The reply to an ask. A stashed or deferred ask has left its queue, and its asker does not know which
 * worker has it. So a worker tells the main thread of each ask before its turn, and after its answer.
 */
export function incur(outpost: Outpost, debt: Debt): Reply {
  const { services, thread } = outpost.site;
  const reply = replyTo(outpost, debt.asker);
  if (thread === 0) return reply;
  const number = ++lastNumber;
  services.notify(0, OWE, { number, debt });
  return {
    resolve(value) {
      reply.resolve(value);
      services.notify(0, PAID, number);
    },
    reject(error) {
      reply.reject(error);
      services.notify(0, PAID, number);
    },
  };
}

/** On the main thread: rejects the asks that a worker owed when it died. An asker heeds one answer. */
export function guaranteeDebts(outpost: Outpost): void {
  const { services, peers } = outpost.site;
  const byThread: (Map<number, Debt> | undefined)[] = [];
  services.provide(OWE, ({ number, debt }, thread) => {
    byThread[thread] ??= new Map();
    const debts = byThread[thread].set(number, debt);
    // A quarter at a time: a map's first key is slow to find after many deletions.
    if (debts.size > MAX_DEBTS) byThread[thread] = new Map([...debts].slice(MAX_DEBTS / 4));
  });
  services.provide(PAID, (number, thread) => void byThread[thread]?.delete(number));
  peers.onDeath.push(({ thread, causeOfDeath }) => {
    const debts = byThread[thread];
    byThread[thread] = undefined;
    for (const { address, name, asker } of debts?.values() ?? []) {
      replyTo(outpost, asker).reject(
        workerDied(`Message ${quote(name)} to ${quote(address)}`, thread, causeOfDeath),
      );
    }
  });
}
