import { recordBytes } from '../../../dist/mailboxes/wait-free/lane.js';
import { tailWord } from '../../../dist/mailboxes/wait-free/layout.js';
import type { Scenario, Script, Thread } from '../../support/scheduler.ts';
import { bounds } from './traffic.ts';

export interface WakeUps {
  algorithm: any;
  /** How many records each producer offers. Producers are named p0, p1 and so on. */
  offers: number[];
  /** Threads to kill, and after how many steps. The consumer is c. */
  stops?: Record<string, number>;
  /** What follows a producer's death. A consumer always has a successor. */
  sequel?: 'successor' | 'repair' | 'nothing';
}

/**
 * Producers and a consumer that waits for ever, through `api`: postlane/queues or a mutant of it.
 * A producer's successor carries on from `enqueued`. When all is still, the consumer must be asleep
 * having had each record once, in its producer's order.
 */
export function wakeUps(
  api,
  { algorithm, offers, stops = {}, sequel = 'successor' }: WakeUps,
): Scenario {
  return () => {
    const queue = api.createQueue({ algorithm, producers: offers.length, laneBytes: 64 });

    function produce(self: Thread, producer, count: number) {
      while (producer.enqueued < count)
        self.call('offer', () => producer.offer(Uint8Array.of(producer.enqueued)));
    }
    function consume(self: Thread, consumer) {
      for (;;) self.call('wait', () => consumer.waitSync());
    }
    function succeed(self: Thread, name: string) {
      const rank = Number(name.slice(1));
      self.join(name);
      if (name === 'c') consume(self, api.openConsumer(queue));
      else if (sequel === 'successor') produce(self, api.openProducer(queue, rank), offers[rank]);
      else if (sequel === 'repair') api.repairProducer(queue, rank);
    }

    const scripts: Script[] = [
      ...offers.map((count, rank) => ({
        name: `p${rank}`,
        body: (self) =>
          produce(
            self,
            self.quietly(() => api.openProducer(queue, rank)),
            count,
          ),
      })),
      {
        name: 'c',
        body: (self) =>
          consume(
            self,
            self.quietly(() => api.openConsumer(queue)),
          ),
      },
      ...Object.keys(stops).map((name) => ({
        name: `${name}'`,
        body: (self) => succeed(self, name),
      })),
    ];
    for (const script of scripts) script.stopsAfter = stops[script.name];

    function check(threads: Thread[]) {
      const calls = threads.flatMap((thread) => thread.calls);
      const records = calls.flatMap(({ kind, result }) =>
        kind === 'wait' && result ? [result] : [],
      );
      const allowed = bounds(algorithm, offers.length).enqueue + 6 + BODY_BYTES;
      if (calls.some(({ kind, steps }) => kind === 'offer' && steps > allowed)) {
        throw new Error('Over its bound: offer');
      }
      const next = offers.map(() => 0);
      for (const [at, { rank, bytes, redelivered }] of records.entries()) {
        if (redelivered && records[at - 1]?.rank === rank && bytes[0] === next[rank] - 1) continue;
        if (bytes[0] !== next[rank]++)
          throw new Error(`Record ${bytes[0]} of p${rank} is out of turn`);
      }
      for (const [rank, count] of offers.entries()) {
        const name = `p${rank}`;
        let owed = count;
        if (name in stops && sequel !== 'successor') {
          const { calls } = threads.find((thread) => thread.name === name)!;
          owed =
            sequel === 'repair'
              ? published(queue, rank)
              : calls.filter(({ result }) => result).length;
        }
        if (next[rank] < owed) throw new Error(`Asleep with a record of ${name} queued`);
        if (next[rank] > count) throw new Error(`A record of ${name} came twice`);
      }
    }
    return { scripts, check };
  };
}

const BODY_BYTES = 1;
const RealWords = Int32Array;

const published = (queue, rank: number) =>
  new RealWords(queue.memory[0])[tailWord(rank)] / recordBytes(BODY_BYTES);
