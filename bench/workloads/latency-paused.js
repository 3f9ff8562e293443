import { setTimeout as sleep } from 'node:timers/promises';
import { askAll, message, timed, totalOf } from '../harness/timing.js';
import { adderSide } from '../sides/actors.js';
import { piscinaSide } from '../sides/piscina.js';

const PAUSE_MS = 5;
const WARM_UP_ASKS = 2000;

/** The median round trip to a worker that has had time to fall asleep. The CPU includes the pauses. */
async function roundTrip(ask, size) {
  await askAll(ask, WARM_UP_ASKS, 1);
  const micros = [];
  const work = async () => {
    let total = 0;
    for (let i = 0; i < size; i++) {
      await sleep(PAUSE_MS);
      const start = performance.now();
      total += await ask(message(i));
      micros.push((performance.now() - start) * 1000);
    }
    return total;
  };
  const { cpu } = await timed(work, totalOf(size));
  return { value: micros.sort((a, b) => a - b)[size >> 1], cpu };
}

export default {
  title: `ask across threads, after a pause of ${PAUSE_MS} ms`,
  order: 61,
  unit: 'µs',
  size: 50,
  targets: [{ peer: 'piscina' }],
  sides: {
    postlane: ({ size }) =>
      adderSide({ place: 'worker' }, (adder) => roundTrip((sent) => adder.ask('echo', sent), size)),
    piscina: ({ size }) => piscinaSide({}, (ask) => roundTrip(ask, size)),
  },
};
