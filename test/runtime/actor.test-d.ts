import { type ActorRef, createSystem, defineActor, type RefOf } from 'postlane';
import { expectTypeOf } from 'vitest';

const Counter = defineActor({
  name: 'Counter',
  state: (start: number) => ({ count: start }),
  table: () => new Map<string, bigint>(),
  readOnly: ['get'],
  started() {
    this.every(10, 'add', 1);
    // @ts-expect-error: a timer's payload is checked
    this.after(10, 'add', 'one');
  },
  on: {
    add(amount: number) {
      this.state.count += amount;
      return this.state.count;
    },
    get() {
      return this.state.count;
    },
    async label(prefix?: string) {
      return `${prefix}${this.state.count}`;
    },
    again() {
      this.self.tell('add', 1);
      // @ts-expect-error: no such message
      this.self.tell('subtract', 1);
      expectTypeOf(this.table.get('a')).toEqualTypeOf<bigint | undefined>();
      // @ts-expect-error: no such field
      this.state.total = 1;
    },
    later(ready: boolean) {
      if (!ready) return this.stash();
      return this.defer(Promise.resolve('done'));
    },
  },
});

const system = await createSystem({ actors: [Counter] });
const counter = await system.spawn(Counter, { args: 0 });

expectTypeOf(counter).toEqualTypeOf<RefOf<typeof Counter>>();
expectTypeOf(await counter.ask('get')).toEqualTypeOf<number>();
expectTypeOf(await counter.ask('get', undefined, { timeoutMs: 1 })).toEqualTypeOf<number>();
expectTypeOf(await counter.ask('label')).toEqualTypeOf<string>();
expectTypeOf(await counter.ask('later', true)).toEqualTypeOf<string>();
expectTypeOf(await counter.send('add', 1)).toEqualTypeOf<void>();
expectTypeOf(await system.lookup(Counter, 'a')).toEqualTypeOf<typeof counter | undefined>();

// @ts-expect-error: no such message
counter.tell('subtract', 1);
// @ts-expect-error: only own keys are messages
counter.tell('toString');
// @ts-expect-error: wrong payload
counter.tell('add', 'one');
// @ts-expect-error: missing payload
counter.tell('add');
// @ts-expect-error: options are not a payload
counter.ask('get', { timeoutMs: 1 });
// @ts-expect-error: wrong reply
export const text: string = await counter.ask('get');
// @ts-expect-error: missing args
system.spawn(Counter);
// @ts-expect-error: wrong args
system.spawn(Counter, { args: 'zero' });
// @ts-expect-error: a handler takes one payload at most
defineActor({ name: 'Two', on: { add: (a: number, b: number) => a + b } });

export const narrow: ActorRef<{ add(n: number): unknown }> = counter;
export const opaque: ActorRef = counter;
// @ts-expect-error: wrong payload in the protocol
export const wrongPayload: ActorRef<{ add(n: string): unknown }> = counter;
// @ts-expect-error: wrong reply in the protocol
export const wrongReply: ActorRef<{ get(): string }> = counter;
// @ts-expect-error: a message it lacks
export const lacking: ActorRef<{ reset(): void }> = counter;
// @ts-expect-error: the narrow ref has lost its other messages
narrow.tell('get');

interface RingProtocol {
  link(next: ActorRef<RingProtocol>): void;
  pass(hops: number): void;
}

const Ring = defineActor<{ next?: ActorRef<RingProtocol> }, RingProtocol>({
  name: 'Ring',
  state: () => ({}),
  on: {
    link(next) {
      this.state.next = next;
    },
    pass(hops) {
      expectTypeOf(hops).toEqualTypeOf<number>();
      this.state.next?.tell('pass', hops - 1);
      this.spawn(Ring).tell('link', this.self);
      this.watch(counter);
    },
  },
});
const ring = await system.spawn(Ring);
ring.tell('link', ring);
// @ts-expect-error: a ref to another kind of actor
ring.tell('link', counter);
