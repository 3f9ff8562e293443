import type { ActorRef, System } from 'postlane';
import { createProbe, createTestSystem, memoryStore } from 'postlane/testing';

interface Shop {
  sold(count: number): void;
  price(item: string): Promise<number>;
}

export async function typed() {
  const system: System = await createTestSystem({ seed: 3, store: memoryStore() });
  const probe = createProbe<Shop>(system);
  probe.ref satisfies ActorRef<{ sold(count: number): unknown }>;
  (await probe.expect('sold')).payload satisfies number;
  const next = await probe.next();
  if (next.name === 'price') next.reply(next.payload.length);
  // @ts-expect-error
  await probe.expect('bought');
  // @ts-expect-error
  (await probe.expect('price')).reply('three');
  // @ts-expect-error
  probe.ref.tell('sold', 'two');
  createProbe(system).ref.tell('anything', 1);
}
