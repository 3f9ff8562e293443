import { distributed } from '../harness/postlane.js';
import { message, rate, totalOf } from '../harness/timing.js';
import { remoteAdderSide, wsSide } from '../sides/node.js';

const IN_FLIGHT = 256;

async function sendAll(adder, count) {
  let next = 0;
  const sender = async () => {
    while (next < count) await adder.send('add', message(next++));
  };
  await Promise.all(Array.from({ length: IN_FLIGHT }, sender));
  return adder.ask('take');
}

const postlane =
  (algorithm) =>
  ({ size }) =>
    remoteAdderSide({ mailbox: distributed({ algorithm }) }, (adder) =>
      rate(size, () => sendAll(adder, size), totalOf(size)),
    );

export default {
  title: 'distributed(), 256 sends in flight',
  order: 120,
  unit: '/s',
  size: 25_000,
  warmUps: 6,
  targets: [
    { side: 'slotqueue', peer: 'ws', reach: 2, aim: 10 },
    { side: 'ltqueue', peer: 'ws' },
  ],
  sides: { slotqueue: postlane('slotqueue'), ltqueue: postlane('ltqueue'), ws: wsSide },
};
