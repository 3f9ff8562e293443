import { describe, expect, it } from 'vitest';
import * as definitions from './returns.js';
import { boot, collect } from './systems.ts';

describe.each(Object.entries(definitions))(
  'a result of %s that cannot be encoded',
  (_, Counter) => {
    it('undoes the turn of an ask, and of nothing else', async () => {
      const { system, events } = await boot(undefined, { actors: [Counter] });
      const counter = system.entity(Counter, 'a');
      counter.tell('add');
      await counter.send('add');
      await counter.ask('addSoon');
      await system.entity(Counter, 'b').ask('pass', counter);
      await expect.poll(() => counter.ask('get')).toBe(5);
      for (const options of [{}, { id: 'asked' }]) {
        const asked = counter.ask('add', undefined, options);
        await expect(asked).rejects.toMatchObject({ code: 'NOT_SERIALIZABLE' });
      }
      expect(await counter.outcome('asked')).toMatchObject({ status: 'failed' });

      await counter.send('add', undefined, { id: 'sent' });
      await counter.send('five', undefined, { id: 'five' });
      expect(await counter.ask('get')).toBe(6);
      expect(await counter.outcome('sent')).toEqual({ status: 'done', reply: undefined });
      expect(await counter.outcome('five')).toEqual({ status: 'done', reply: 5 });
      expect(await collect(system.failures())).toEqual([]);
      expect(events.filter(({ type }) => type === 'error')).toEqual([]);
    });
  },
);
