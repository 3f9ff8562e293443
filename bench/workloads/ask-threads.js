import { askAll, rate, totalOf } from '../harness/timing.js';
import { adderSide } from '../sides/actors.js';
import { piscinaSide } from '../sides/piscina.js';

const IN_FLIGHT = 256;
const pipelined = (ask, size) => rate(size, () => askAll(ask, size, IN_FLIGHT), totalOf(size));

export default {
  title: `ask across threads, ${IN_FLIGHT} in flight`,
  order: 50,
  unit: '/s',
  size: 30_000,
  warmUps: 2,
  targets: [{ peer: 'piscina', reach: 10, aim: 20 }],
  sides: {
    postlane: ({ size }) =>
      adderSide({ place: 'worker' }, (adder) =>
        pipelined((message) => adder.ask('echo', message), size),
      ),

    // By default piscina gives a worker one task at a time, which would leave nothing in flight.
    piscina: ({ size }) =>
      piscinaSide({ concurrentTasksPerWorker: IN_FLIGHT }, (ask) => pipelined(ask, size)),
  },
};
