import { setTimeout as sleep } from 'node:timers/promises';
import { defineActor } from 'postlane';
import { createTestSystem, memoryStore } from 'postlane/testing';
import { expect, it } from 'vitest';
import { upTo } from '../../support/system.ts';

/** Plain, asynchronous, timed and stored actors, and the order in which they ran. */
async function trace(seed: number, stall: () => void = () => {}) {
  const turns: string[] = [];
  const Sink = defineActor({
    name: 'Sink',
    on: { take: (what: string) => void turns.push(what) },
  });
  const system = await createTestSystem({ seed, store: memoryStore(), logger: false });
  const sink = system.entity(Sink, 'only');
  const Sender = defineActor({
    name: 'Sender',
    state: (name: string) => name,
    on: {
      async go(n: number) {
        stall();
        turns.push(`send ${this.state}${n}`);
        if (n % 2) await sink.ask('take', `${this.state}${n}`);
        else sink.tell('take', `${this.state}${n}`);
        this.after(10, 'ring');
      },
      ring() {
        turns.push(`ring ${this.state}`);
      },
    },
  });
  for (const args of 'abc') {
    const sender = await system.spawn(Sender, { args });
    for (const n of upTo(4)) sender.tell('go', n);
  }
  await system.clock.advance(10);
  await system.shutdown();
  return turns;
}

it('repeats an interleaving exactly, however real time passes', async () => {
  const stall = () => Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, 2);
  for (const seed of [1, 2, 3]) {
    const expected = await trace(seed);
    expect(expected).toHaveLength(36);
    const [slow, crowded] = await Promise.all([trace(seed, stall), trace(seed), sleep(1)]);
    expect([slow, crowded]).toEqual([expected, expected]);
  }
});

it('explores other interleavings with other seeds, and keeps each sender’s order', async () => {
  const seen = new Set<string>();
  for (const seed of upTo(40)) {
    const turns = await trace(seed);
    seen.add(turns.join());
    for (const name of 'abc') {
      expect(turns.filter((each) => each[0] === name)).toEqual(upTo(4).map((n) => name + n));
    }
  }
  expect(seen.size).toBeGreaterThan(35);
});

// The bug: the stock is read and written in two messages, and another buyer can come between.
const Shelf = defineActor({
  name: 'Shelf',
  state: () => ({ stock: 2 }),
  on: {
    read() {
      return this.state.stock;
    },
    write(stock: number) {
      this.state.stock = stock;
    },
  },
});
const Buyer = defineActor({
  name: 'Buyer',
  on: {
    browse() {},
    async buy(shelf: any) {
      await shelf.ask('write', (await shelf.ask('read')) - 1);
    },
  },
});

async function stockAfterTwoSales(system: any) {
  const shelf = await system.spawn(Shelf);
  const [quick, slow] = [await system.spawn(Buyer), await system.spawn(Buyer)];
  const first = quick.ask('buy', shelf);
  for (const _ of upTo(12)) slow.tell('browse');
  await Promise.all([first, slow.ask('buy', shelf)]);
  const stock = await shelf.ask('read');
  await system.shutdown();
  return stock;
}

it('finds a lost update that needs one actor to fall far behind, and replays it', async () => {
  const run = async (seed: number) => stockAfterTwoSales(await createTestSystem({ seed }));
  const failing: number[] = [];
  for (const seed of upTo(60)) if ((await run(seed)) !== 0) failing.push(seed);
  expect(failing.length).toBeGreaterThan(0);
  expect(failing.length).toBeLessThan(45);
  for (const _ of upTo(10)) expect(await run(failing[0])).toBe(1);
});
