import { askAll, timed, totalOf } from '../harness/timing.js';
import { adderSide } from '../sides/actors.js';
import { piscinaSide } from '../sides/piscina.js';

async function roundTrip(ask, size) {
  const { seconds, cpu } = await timed(() => askAll(ask, size, 1), totalOf(size));
  return { value: (seconds / size) * 1e6, cpu };
}

export default {
  title: 'ask across threads, in sequence',
  order: 60,
  unit: 'µs',
  size: 10_000,
  warmUps: 3,
  targets: [{ peer: 'piscina', reach: 8, aim: 30 }],
  sides: {
    postlane: ({ size }) =>
      adderSide({ place: 'worker' }, (adder) =>
        roundTrip((message) => adder.ask('echo', message), size),
      ),
    piscina: ({ size }) => piscinaSide({}, (ask) => roundTrip(ask, size)),
  },
};
