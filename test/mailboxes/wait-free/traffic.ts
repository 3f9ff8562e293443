import { headWord, tailWord } from '../../../dist/mailboxes/wait-free/layout.js';
import { isLinearizable, type Operation } from '../../support/linearizable.ts';
import { inHand, offer, startBelow } from '../../support/queue-contract.ts';
import type { Call, Scenario, Script, Thread } from '../../support/scheduler.ts';

const RealWords = Int32Array;

/** The most shared accesses that each call may make with n producers, as docs/queues.md states. */
export function bounds(algorithm: string, n: number) {
  const propagation = 14 + 14 * Math.ceil(Math.log2(n));
  return {
    lanes: { enqueue: 5, take: 5 * n + 1, release: 4 },
    slotqueue: { enqueue: 17, take: 2 * n + 3, release: 10 },
    ltqueue: { enqueue: 5 + propagation, take: 3, release: 2 + propagation },
  }[algorithm]!;
}

export interface Traffic {
  algorithm: any;
  /** How many records each producer offers. Producers are named p0, p1 and so on. */
  offers: number[];
  /** How many times the consumer, named c, looks for a record while the producers run. */
  takes: number;
  /** The ranks that enqueue one record each before the threads start. */
  queued?: number[];
  laneBytes?: number;
  bodyBytes?: number;
  /** Starts every counter just below this. */
  limit?: number;
  /** Threads to stop, and after how many steps. */
  stops?: Record<string, number>;
  /** What follows a stop. Nothing by default, as for a thread that is frozen. */
  sequel?: 'successor' | 'repair';
}

/**
 * Producers and a consumer on one queue from `queues`, the built open.js or a mutant of it. Once
 * the producers have ended, the consumer drains the queue. The check demands whole records, a
 * linearizable history that ends empty, a correct hand-over, and calls within their bounds.
 */
export function traffic(queues, plan: Traffic): Scenario {
  const { algorithm, offers, takes, queued = [], laneBytes = 64, bodyBytes = 1, stops = {} } = plan;
  const producers = offers.length;
  const writers = offers.flatMap((_, rank) => [`p${rank}`, `p${rank}'`]);
  const { enqueue, take, release } = bounds(algorithm, producers);
  // A dequeue here also reads the body and marks it as begun.
  const allowed = { enqueue: enqueue + bodyBytes, dequeue: take + bodyBytes + 1, release };

  function produce(self: Thread, producer, first: number, count: number) {
    for (let value = first; value < first + count; value++) {
      const bytes = Buffer.allocUnsafe(bodyBytes).fill(value);
      self.call('enqueue', () => offer(producer, bytes), value);
    }
  }

  function read(consumer): number {
    if (consumer.length !== bodyBytes) throw new Error('Torn record');
    const bytes = inHand(consumer);
    if (!bytes.every((byte) => byte > 0 && byte === bytes[0])) throw new Error('Torn record');
    return bytes[0];
  }

  function consumeOne(self: Thread, consumer): boolean {
    const value = self.call('dequeue', () => {
      if (!consumer.take()) return undefined;
      const value = read(consumer);
      consumer.begin();
      return value;
    });
    if (value !== undefined) self.call('release', () => consumer.release());
    return value !== undefined;
  }

  function consume(self: Thread, consumer) {
    for (let turn = 0; turn < takes; turn++) consumeOne(self, consumer);
    self.join(...writers);
    while (consumeOne(self, consumer));
  }

  function successorOf(name: string, shared, spareValue: number): Script {
    const rank = Number(name.slice(1));
    const body = (self: Thread) => {
      self.join(name);
      if (name === 'c') {
        const consumer = queues.openConsumer(shared);
        const value = self.call('recover', () => (consumer.recover() ? read(consumer) : undefined));
        if (value !== undefined) self.call('release', () => consumer.release());
        consume(self, consumer);
      } else if (plan.sequel === 'repair')
        self.call('repair', () => queues.repairProducer(shared, rank));
      else produce(self, queues.openProducer(shared, rank), spareValue, 1);
    };
    return { name: `${name}'`, body };
  }

  return () => {
    const shared = queues.createSharedQueue({ algorithm, producers, laneBytes });
    if (plan.limit) startBelow(shared, plan.limit);
    const fill = (self: Thread) =>
      self.quietly(() => {
        for (const [at, rank] of queued.entries()) {
          produce(self, queues.openProducer(shared, rank), 230 + at, 1);
        }
      });
    const share = Math.floor(220 / producers);
    const scripts: Script[] = [
      { name: 'setup', body: fill },
      ...offers.map((count, rank) => ({
        name: `p${rank}`,
        body(self: Thread) {
          if (count === 0) return;
          produce(
            self,
            self.quietly(() => queues.openProducer(shared, rank)),
            1 + share * rank,
            count,
          );
        },
      })),
      {
        name: 'c',
        body: (self) =>
          consume(
            self,
            self.quietly(() => queues.openConsumer(shared)),
          ),
      },
    ];
    for (const script of scripts) script.stopsAfter = stops[script.name];
    if (plan.sequel)
      scripts.push(...Object.keys(stops).map((name, at) => successorOf(name, shared, 245 + at)));

    function check(threads: Thread[]) {
      const calls = threads.flatMap((thread) => thread.calls);
      for (const { kind, steps } of calls) {
        if (steps > allowed[kind]) throw new Error(`Over its bound: ${kind} took ${steps} steps`);
      }
      const stuck = threads.find((thread) => !thread.hasEnded);
      if (stuck) throw new Error(`${stuck.name} never finished`);
      checkHandOver(threads);
      const history = calls.flatMap(toOperation);
      if (!isLinearizable(history)) throw new Error(`Not linearizable: ${JSON.stringify(history)}`);
      const isDrained = threads.some(({ name, state }) => name[0] === 'c' && state === 'finished');
      if (!isDrained || !plan.sequel) return;
      const words = new RealWords(shared.buffer);
      for (let rank = 0; rank < producers; rank++) {
        if (words[headWord(rank)] !== words[tailWord(rank)]) throw new Error('Stranded record');
      }
    }
    return { scripts, check };
  };
}

/** A refused enqueue has no effect, and nor may a dequeue that was killed before it began. */
function toOperation({ kind, argument, result, start, end }: Call): Operation[] {
  if (kind === 'enqueue' && result !== false) return [{ kind, value: argument, start, end }];
  if (kind === 'dequeue' && end !== Infinity) return [{ kind, value: result, start, end }];
  return [];
}

/** The successor recovers the record that was begun, unless its release had started. */
function checkHandOver(threads: Thread[]) {
  const callsOf = (wanted: string) => threads.find(({ name }) => name === wanted)?.calls ?? [];
  const recovery = callsOf("c'")[0];
  if (!recovery) return;
  const finished = callsOf('c').findLast(({ end }) => end !== Infinity);
  const begun = finished?.kind === 'dequeue' ? finished.result : undefined;
  const wasReleasing = callsOf('c').at(-1)?.kind === 'release';
  if (recovery.result === begun || (wasReleasing && recovery.result === undefined)) return;
  throw new Error(`Recovered ${recovery.result} in place of ${begun}`);
}
