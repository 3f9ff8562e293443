import { createSystem, defineActor, fanIn, fanOut, scatter } from 'postlane';
import { map, type Observable, of } from 'rxjs';

const Measurer = defineActor({
  name: 'Measurer',
  state: (unit: string) => ({ unit }),
  on: { measure: async (text: string) => text.length, reset() {} },
});
const Sum = defineActor({ name: 'Sum', on: { add(_n: number) {}, label(_text: string) {} } });

const system = await createSystem();
const pool = await system.pool(Measurer, { args: 'cm', route: { key: (text) => text ?? '' } });
const sum = await system.spawn(Sum);

// @ts-expect-error: args is required
await system.pool(Measurer, { size: 2 });
// @ts-expect-error: args is a string
await system.pool(Measurer, { args: 1 });
// @ts-expect-error: not a route
await system.pool(Sum, { route: 'random' });

(await pool.ask('measure', 'a')) satisfies number;
(await pool.broadcast('measure', 'a')) satisfies number[];
pool.tell('reset');
// @ts-expect-error: no such message
pool.tell('weigh', 'a');
// @ts-expect-error: wrong payload
pool.send('measure', 1);
// @ts-expect-error: wrong reply
(await pool.broadcast('measure', 'a')) satisfies string[];

const lengths = fanOut(pool, 'measure', ['a'], { onError: (_, input) => input.toUpperCase() });
lengths satisfies AsyncIterable<number>;
lengths.pipe(map((length) => length.toFixed())) satisfies Observable<string>;
fanOut(pool, 'measure', of('a'));
fanOut(pool, 'measure', process.stdin);
// @ts-expect-error: no such message
fanOut(pool, 'weigh', ['a']);
// @ts-expect-error: wrong inputs
fanOut(pool, 'measure', [1]);
// @ts-expect-error: wrong inputs
fanOut(pool, 'measure', of(1));
// @ts-expect-error: wrong results
lengths satisfies AsyncIterable<string>;
// @ts-expect-error: a ref is not a pool
fanOut(sum, 'add', [1]);

await fanIn(lengths, sum, 'add');
// @ts-expect-error: that message takes a string
await fanIn(lengths, sum, 'label');
// @ts-expect-error: no such message
await fanIn(lengths, sum, 'subtract');

(await scatter(pool.members, 'measure', 'a', { need: 1 })) satisfies number[];
await scatter(pool.members, 'reset');
// @ts-expect-error: no such message
await scatter(pool.members, 'weigh', 'a');
// @ts-expect-error: wrong payload
await scatter(pool.members, 'measure', 1);
// @ts-expect-error: wrong reply
(await scatter(pool.members, 'measure', 'a')) satisfies string[];
