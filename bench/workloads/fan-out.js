import { createSystem, fanOut } from '../harness/postlane.js';
import { askAll, message, rate, totalOf } from '../harness/timing.js';
import { Adder } from '../sides/actors.js';
import { piscinaSide } from '../sides/piscina.js';

const PREFETCH = 128;

export default {
  title: `fanOut of tiny inputs to one worker, ${PREFETCH} in flight`,
  order: 95,
  unit: '/s',
  size: 30_000,
  targets: [{ peer: 'piscina' }],
  sides: {
    async postlane({ size }) {
      const system = await createSystem();
      const pool = await system.pool(Adder, { size: 1 });
      function* inputs() {
        for (let i = 0; i < size; i++) yield message(i);
      }
      const work = async () => {
        let total = 0;
        for await (const amount of fanOut(pool, 'echo', inputs(), { prefetch: PREFETCH })) {
          total += amount;
        }
        return total;
      };
      return { run: () => rate(size, work, totalOf(size)), close: () => system.shutdown() };
    },

    piscina: ({ size }) =>
      piscinaSide({ concurrentTasksPerWorker: PREFETCH }, (ask) =>
        rate(size, () => askAll(ask, size, PREFETCH), totalOf(size)),
      ),
  },
};
