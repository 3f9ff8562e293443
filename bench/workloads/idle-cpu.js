import { strictEqual } from 'node:assert';
import { setTimeout as sleep } from 'node:timers/promises';
import { createSystem, inMemory, waitFree } from '../harness/postlane.js';
import { message, timed } from '../harness/timing.js';
import { Adder } from '../sides/actors.js';

export default {
  title: 'share of a core used by an idle system with 2 workers; the size is milliseconds',
  order: 90,
  unit: '%',
  size: 1000,
  targets: [{ reach: 1 }],
  sides: {
    async postlane({ size }) {
      const system = await createSystem({ workers: 2 });
      const adders = [
        await system.spawn(Adder, { place: { worker: 0 }, mailbox: inMemory() }),
        await system.spawn(Adder, { place: { worker: 1 }, mailbox: waitFree() }),
      ];
      return {
        async run() {
          const { cpu } = await timed(() => sleep(size), undefined);
          for (const adder of adders) strictEqual(await adder.ask('echo', message(2)), 1);
          return { value: cpu * 100 };
        },
        close: () => system.shutdown(),
      };
    },
  },
};
