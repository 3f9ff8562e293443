import { queueSettings } from '../../../dist/mailboxes/distributed/index.js';
import { inHand, offer } from '../../support/queue-contract.ts';
import { simulatedNetwork } from '../../support/simulated-network.ts';

export const range = (length: number) => Array.from({ length }, (_, index) => index);
export const texts = (prefix: string, length: number) => range(length).map((n) => `${prefix}${n}`);
export const majority = { algorithm: 'quorum', replicas: ['r0', 'r1', 'r2'] };

/** A queue on a simulated network, with ends that note what they hear. */
export function simulatedQueue(seed: number, options: any, networkOptions?: any) {
  const network = simulatedNetwork(seed, networkOptions);
  const settings = queueSettings('distributed', options);

  /** An eager consumer takes records only when woken, so a lost wake-up leaves the run stuck. */
  function consumerOn(name: string, { eager = true } = {}) {
    const end = {
      got: [] as string[],
      events: [] as any[],
      drain(limit = Infinity) {
        for (let count = 0; count < limit && consumer.take(); count++) {
          end.got.push(inHand(consumer).toString());
          consumer.release();
        }
      },
    };
    const consumer = network.node(name).consume('q', settings, {
      wake: () => eager && end.drain(),
      report: (event: any) => end.events.push(event),
    });
    return Object.assign(end, { consumer });
  }

  function producerOn(name: string) {
    const waiting: string[] = [];
    const pump = () => {
      while (waiting.length > 0 && end.say(waiting[0])) waiting.shift();
    };
    const end = {
      lost: [] as string[],
      closed: undefined as string | undefined,
      progress() {},
      say: (text: string) => offer(producer, Buffer.from(text)),
      /** Says them all, as room allows. */
      pour(all: string[]) {
        waiting.push(...all);
        pump();
      },
      /** Says it, and runs the network until it is enqueued. */
      enqueue(text: string) {
        network.runUntil(() => end.say(text));
        network.runUntil(() => producer.enqueued === producer.published);
      },
    };
    const producer = network.node(name).produce('home', 'q', settings, {
      progress: () => end.progress(),
      room: pump,
      lost: ({ visit, delivery }: any) =>
        visit((memory: any, offset: number, length: number) =>
          end.lost.push(`${inHand({ memory, offset, length })} ${delivery}`),
        ),
      closed: (reason: string) => {
        end.closed = reason;
      },
    });
    return Object.assign(end, { producer });
  }

  return { network, consumerOn, producerOn };
}
