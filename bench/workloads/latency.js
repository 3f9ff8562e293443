import { askAll, rate, totalOf } from '../harness/timing.js';
import { adderSide } from '../sides/actors.js';
import { piscinaSide } from '../sides/piscina.js';

async function roundTrip(ask, size) {
  const { value, cpu } = await rate(size, () => askAll(ask, size, 1), totalOf(size));
  return { value: 1e6 / value, cpu };
}

export default {
  title: 'ask across threads, in sequence',
  order: 60,
  unit: 'µs',
  size: 3000,
  warmUps: 2,
  targets: [{ peer: 'piscina', reach: 8, aim: 30 }],
  sides: {
    postlane: ({ size }) =>
      adderSide({ place: 'worker' }, (adder) =>
        roundTrip((message) => adder.ask('echo', message), size),
      ),
    piscina: ({ size }) => piscinaSide({}, (ask) => roundTrip(ask, size)),
  },
};
