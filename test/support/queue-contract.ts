import { describe, expect, it } from 'vitest';
import { COUNTER_WORD, headWord, tailWord } from '../../dist/mailboxes/wait-free/layout.js';
import { cellIndex } from '../../dist/mailboxes/wait-free/ltqueue.js';
import * as queues from '../../dist/mailboxes/wait-free/open.js';
import { seeded } from './random.ts';

export const ALGORITHMS = ['lanes', 'slotqueue', 'ltqueue'] as const;

/** Just below where a 32-bit counter turns negative, and where it returns to zero. */
export const LIMITS = [2 ** 31, 2 ** 32];

// The scheduler replaces the globals; setting up is no part of a schedule.
const { Int32Array: Words, BigInt64Array: Cells } = globalThis;

/** Ages an empty queue, so that its stamps, positions and versions are about to reach `limit`. */
export function startBelow(shared, limit: number) {
  const words = new Words(shared.buffer);
  words[COUNTER_WORD] = limit - 4;
  for (let rank = 0; rank < shared.producers; rank++) {
    words[headWord(rank)] = words[tailWord(rank)] = limit - 24;
  }
  if (shared.algorithm !== 'ltqueue') return shared;
  const cells = new Cells(shared.buffer);
  for (let cell = 1; cell < 3 * shared.producers; cell++) {
    cells[cellIndex(shared, cell)] = BigInt(limit - 5) << 32n;
  }
  return shared;
}

export function offer(producer, bytes: Uint8Array): boolean {
  const offset = producer.reserve(bytes.length);
  if (offset < 0) return false;
  producer.memory.bytes.set(bytes, offset);
  producer.publish(bytes.length);
  return true;
}

export function inHand({ memory, offset, length }): Buffer {
  const bytes = Buffer.allocUnsafe(length);
  memory.bytes.copy(bytes, 0, offset, offset + length);
  return bytes;
}

function drain(consumer): string[] {
  const texts: string[] = [];
  for (; consumer.take(); consumer.release()) texts.push(inHand(consumer).toString());
  return texts;
}

/** What every queue promises to callers that take turns. */
export function queueContract(algorithm: (typeof ALGORITHMS)[number]) {
  function open(producers: number, laneBytes: number, limit?: number) {
    const shared = queues.createSharedQueue({ algorithm, producers, laneBytes });
    if (limit) startBelow(shared, limit);
    const writers = Array.from({ length: producers }, (_, rank) =>
      queues.openProducer(shared, rank),
    );
    const say = (rank: number, text: string) => offer(writers[rank], Buffer.from(text));
    return { shared, writers, say, consumer: queues.openConsumer(shared) };
  }

  describe.each([undefined, ...LIMITS])('with counters starting below %s', (limit) => {
    it.each([
      [1, queues.MIN_LANE_BYTES],
      [2, 32],
      [3, 64],
      [7, 256],
    ])('acts as one FIFO with %i lanes of %i bytes, across take-overs', (producers, laneBytes) => {
      let { shared, writers, consumer } = open(producers, laneBytes, limit);
      const random = seeded(laneBytes);
      const below = (bound: number) => Math.floor(random() * bound);
      const model: { rank: number; hex: string; position: number }[] = [];
      const [got, wanted]: unknown[][] = [[], []];
      for (let step = 0; step < 1500; step++) {
        const rank = below(producers);
        if (random() < 0.05) writers[rank] = queues.openProducer(shared, rank);
        if (random() < 0.05) consumer = queues.openConsumer(shared);
        const writer = writers[rank];
        if (random() < (step % 300 < 150 ? 0.8 : 0.3)) {
          const length = below(1 + (writer.maxRecordBytes >> below(4)));
          const bytes = Buffer.alloc(length).map(() => below(256)) as Buffer;
          const used = (writer.position - consumer.positionOf(rank)) | 0;
          const fits = used + 8 + length <= laneBytes;
          got.push(offer(writer, bytes));
          wanted.push(fits);
          if (fits) model.push({ rank, hex: bytes.toString('hex'), position: writer.position });
        } else if (consumer.take()) {
          const { rank, offset } = consumer;
          const hex = inHand(consumer).toString('hex');
          consumer.release();
          got.push([offset % 8, rank, hex, consumer.positionOf(rank)].join());
          wanted.push([0, ...Object.values(model.shift() ?? {})].join());
        } else {
          got.push(consumer.mayHaveRecords(), model.length);
          wanted.push(false, 0);
        }
      }
      expect(got).toEqual(wanted);
    });
  });

  it('carries its longest record from any position, and nothing longer', () => {
    const { writers, say, consumer } = open(2, 64);
    const longest = 'x'.repeat(56);
    expect(writers[0].maxRecordBytes).toBe(56);
    for (let shift = 0; shift < 9; shift++) {
      expect(writers[0].reserve(57)).toBe(-1);
      expect([say(1, 'neighbour'), say(0, longest), say(0, '')]).toEqual([true, true, false]);
      expect(drain(consumer)).toEqual(['neighbour', longest]);
      say(0, '');
      expect(drain(consumer)).toEqual(['']);
    }
  });

  it('lets a producer write up to its limit, and forgets what it does not publish', () => {
    const { writers, say, consumer } = open(1, 64);
    for (let lap = 0; lap < 8; lap++) {
      say(0, 'kept');
      const offset = writers[0].reserve(1);
      writers[0].memory.bytes.fill(0xff, offset, writers[0].limit);
      expect(writers[0].limit).toBeGreaterThan(offset);
      expect(drain(consumer)).toEqual(['kept']);
    }
  });

  it('keeps a record in hand while the lanes fill', () => {
    const { say, consumer } = open(2, 32);
    say(1, 'held');
    consumer.take();
    while (say(0, 'more') || say(1, 'more'));
    expect([consumer.take(), consumer.rank, inHand(consumer).toString()]).toEqual([
      true,
      1,
      'held',
    ]);
  });

  it('shows observers and a successor the record that was begun', () => {
    const { shared, writers, say, consumer } = open(3, 64, 2 ** 32);
    for (const [rank, text] of [
      [2, 'a'],
      [0, 'b'],
      [2, 'c'],
    ] as const)
      say(rank, text);
    consumer.take();
    expect([queues.begunRank(shared), queues.openConsumer(shared).recover()]).toEqual([-1, false]);
    consumer.begin();
    expect(queues.begunRank(shared)).toBe(2);
    const successor = queues.openConsumer(shared);
    expect([successor.recover(), inHand(successor).toString()]).toEqual([true, 'a']);
    successor.release();
    expect([queues.begunRank(shared), queues.headOf(shared, 2)]).toEqual([-1, -8]);
    expect(queues.tailOf(shared, 2)).toBe(writers[2].position);
    expect(drain(successor)).toEqual(['b', 'c']);
  });

  it.each([2 ** 30, 2 ** 31 + 2, 2 ** 32 - 100])(
    'delivers first a record whose stamp the counter has left %i behind',
    (distance) => {
      const { shared, say, consumer } = open(2, 64);
      say(1, 'old');
      new Words(shared.buffer)[COUNTER_WORD] += distance;
      say(0, 'new');
      say(1, 'newer');
      expect(drain(consumer)).toEqual(['old', 'new', 'newer']);
    },
  );

  it('still delivers a record whose stamp the counter has lapped exactly', () => {
    const { shared, say, consumer } = open(2, 64);
    say(1, 'old');
    new Words(shared.buffer)[COUNTER_WORD] = 0;
    expect(drain(consumer)).toEqual(['old']);
  });

  it('opens 257 lanes of 4 MiB without committing them', () => {
    const before = process.memoryUsage.rss();
    const { shared, writers, say, consumer } = open(257, 2 ** 22);
    say(256, 'last');
    say(0, 'first');
    expect(drain(consumer)).toEqual(['last', 'first']);
    expect(process.memoryUsage.rss() - before).toBeLessThan(2 ** 26);
    expect(shared.buffer.byteLength).toBeLessThan(2 ** 31);
    expect(writers[0].maxRecordBytes).toBeGreaterThan(2 ** 21);
  });
}
