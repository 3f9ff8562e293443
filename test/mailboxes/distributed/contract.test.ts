import { describe, expect, it } from 'vitest';
import { queueSettings } from '../../../dist/mailboxes/distributed/index.js';
import { campaign } from '../../support/campaign.ts';
import { majority, range, simulatedQueue, texts } from './ends.ts';

describe.each([{ algorithm: 'slotqueue' }, { algorithm: 'ltqueue' }, majority])(
  '$algorithm',
  (kind) => {
    describe.each([1, 2, 50])('at capacity %i', (capacity) => {
      campaign(
        'delivers once, in each sender’s order, while sessions end and nodes freeze (seeds $seeds)',
        { short: { seeds: [1] }, long: { seeds: range(4) } },
        ({ seeds }) => {
          for (const seed of seeds) {
            const options = { ...kind, capacity, deadlineMs: 40, prefetchBytes: 1 + seed * 700 };
            const { network, consumerOn, producerOn } = simulatedQueue(seed, options);
            const { got, events, consumer } = consumerOn('home');
            const senders = ['a', 'b', 'c', 'home', 'r0'];
            const pick = (names: string[]) => names[Math.floor(network.random() * names.length)];
            const ends = senders.map((name, rank) => {
              const end = producerOn(name);
              for (const [index, text] of texts(`${name}:`, 30).entries()) {
                network.after(rank * 20 + index * 15, () => end.pour([text]));
              }
              return end;
            });
            for (const step of range(20)) {
              const [a, b] = [pick([...senders, 'r1', 'r2']), pick(['home', 'home', 'r1', 'r2'])];
              network.after(step * 60 * (1 + network.random() / 100), () => {
                if (step % 4 === 3) {
                  network.freeze(a);
                  network.after(45, () => network.thaw(a));
                } else if (a !== b) network.sever(a, b);
              });
            }
            network.runUntil(() => got.length >= 150);
            network.runUntil(() => network.isQuiet);
            for (const name of senders) {
              expect(got.filter((text) => text.startsWith(`${name}:`))).toEqual(
                texts(`${name}:`, 30),
              );
            }
            expect(events.filter(({ type }) => type === 'gap' || type === 'lane-lost')).toEqual([]);
            expect([consumer.isEmpty, consumer.depth, consumer.heldBytes]).toEqual([true, 0, 0]);
            for (const { producer, lost } of ends) {
              expect([producer.enqueued, producer.outstanding, lost]).toEqual([30, 0, []]);
            }
            expect(majority.replicas.map((name) => network.node(name).replicaBytes)).toEqual([
              0, 0, 0,
            ]);
          }
        },
      );
    });

    it('carries records from empty to far over every buffer', () => {
      const options = { ...kind, capacityBytes: 100_000, prefetchBytes: 10_000 };
      const { network, consumerOn, producerOn } = simulatedQueue(1, options);
      const { got } = consumerOn('home');
      const end = producerOn('a');
      const sent = [0, 1, 32_763, 32_764, 32_765, 0, 1_200_000, 5].map((n) => 'x'.repeat(n));
      end.producer.reserve(500_000);
      end.pour(sent);
      network.runUntil(() => got.length === sent.length);
      expect(got.map((text, index) => text === sent[index])).toEqual(sent.map(() => true));
      expect(() => end.producer.reserve(2 ** 27)).toThrow(/Send it in pieces/);
    });

    it.each([
      [{ capacity: 3 }, 3],
      [{ capacityBytes: 250 }, 2],
    ])('is full at %j, and has room again later', (limit, fitting) => {
      const { network, consumerOn, producerOn } = simulatedQueue(1, { ...kind, ...limit });
      const { got } = consumerOn('home');
      const end = producerOn('a');
      end.pour(range(20).map(() => 'x'.repeat(100)));
      expect([end.producer.published, end.producer.reserve(100)]).toEqual([fitting, -1]);
      network.runUntil(() => got.length === 20);
    });

    it('holds a bounded amount of a large backlog, and fetches many records a trip', () => {
      const options = { ...kind, prefetchBytes: 200_000 };
      const { network, consumerOn, producerOn } = simulatedQueue(2, options);
      const end = consumerOn('home', { eager: false });
      let [messages, mostHeld] = [0, 0];
      network.onSend = () => messages++;
      for (const rank of range(8)) producerOn(`p${rank}`).pour(texts('x'.repeat(200), 2000));
      network.runUntil(() => network.isQuiet);
      expect(end.consumer.depth).toBe(16_000);
      network.runUntil(() => {
        mostHeld = Math.max(mostHeld, end.consumer.heldBytes);
        end.drain(500);
        if (network.isQuiet) network.after(1, () => {});
        return end.got.length === 16_000;
      });
      expect(mostHeld).toBeLessThan(kind === majority ? 500_000 : 240_000);
      expect(messages).toBeLessThan(1600);
    });

    it('keeps a record in hand until it is released', () => {
      const { network, consumerOn, producerOn } = simulatedQueue(1, kind);
      const end = consumerOn('home', { eager: false });
      producerOn('a').enqueue('held');
      network.runUntil(() => end.consumer.take());
      producerOn('b').enqueue('next');
      network.runUntil(() => network.isQuiet);
      end.drain();
      expect(end.got).toEqual(['held', 'next']);
    });

    it('reports what a producer that closes had not sent, and leaves no timer', async () => {
      const { network, consumerOn, producerOn } = simulatedQueue(1, kind);
      const { got } = consumerOn('home');
      const end = producerOn('a');
      end.enqueue('kept');
      network.runUntil(() => got.length === 1 && end.producer.outstanding === 0);
      end.say('dropped');
      const closed = Promise.all([network.node('a').close(), network.node('home').close()]);
      network.runUntil(() => network.isQuiet);
      await closed;
      expect([got, end.lost, end.closed]).toEqual([['kept'], ['dropped not-sent'], 'closed']);
      expect(end.say('late')).toBe(false);
    });

    it('raises only its own errors for damaged messages', () => {
      const junk = [undefined, null, -1, 0, 1, 7, 0.5, 2 ** 53 - 1, '', true, [], [null], {}];
      const codes = new Set<string>();
      for (const seed of range(80)) {
        const { network, consumerOn, producerOn } = simulatedQueue(seed, kind);
        const pick = (from: any[]) => from[Math.floor(network.random() * from.length)];
        const damage = (value: any): any => {
          if (value instanceof Uint8Array) return value.subarray(1);
          if (typeof value !== 'object' || network.random() < 0.1) return pick(junk);
          const copy = Array.isArray(value) ? [...value] : { ...value };
          const key = pick(Object.keys(copy));
          copy[key] = damage(copy[key]);
          return copy;
        };
        consumerOn('home');
        for (const name of ['a', 'b', 'c']) producerOn(name).pour(texts(name, 3));
        network.onSend = (from, to, message) => {
          if (network.random() > 0.1) return;
          const damaged = damage(message);
          network.after(0, () => network.node(to).receive(from, damaged));
        };
        try {
          network.runFor(300);
        } catch (error: any) {
          codes.add(error.code ?? error.stack);
        }
      }
      expect([...codes]).toEqual(['PROTOCOL_ERROR']);
    });
  },
);

it.each([
  [{ algorithm: 'lanes' }, /algorithm must be/],
  [{ capacity: 0 }, /capacity must be/],
  [{ replicas: ['a'] }, /replicas needs algorithm: 'quorum'/],
  [{ algorithm: 'quorum' }, /replicas must be a list/],
  [{ algorithm: 'quorum', replicas: ['a', 'a'] }, /each given once/],
  [{ ...majority, quorum: 4 }, /at most the number of replicas/],
  [{ ...majority, replicas: texts('r', 10), quorum: 3 }, /29.2%.*allowLoss/],
])('refuses the options %j', (options: any, message) => {
  expect(() => queueSettings('distributed', options)).toThrow(message);
});
