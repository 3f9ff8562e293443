import { defineActor } from '../harness/postlane.js';
import { savina } from '../sides/savina.js';

const ACTORS = 100;

/** The token adds up the places that it has visited. */
const Link = defineActor({
  name: 'Link',
  state: (args) => ({ ...args, next: undefined }),
  on: {
    meet(next) {
      this.state.next = next;
    },
    pass({ hops, sum }) {
      const { place, next, finish } = this.state;
      if (hops === 0) finish(sum);
      else next.tell('pass', { hops: hops - 1, sum: sum + place });
    },
  },
});

export default savina({
  title: `Savina thread ring, ${ACTORS} actors; the size is hops`,
  order: 71,
  size: 200_000,
  erlang: 'thread_ring',

  answer(size) {
    let sum = 0;
    for (let hop = 0; hop < size; hop++) sum += hop % ACTORS;
    return sum;
  },

  async postlane(system, size, finish) {
    const ring = [];
    for (let place = 0; place < ACTORS; place++) {
      ring.push(await system.spawn(Link, { args: { place, finish } }));
    }
    for (const [place, link] of ring.entries()) link.tell('meet', ring[(place + 1) % ACTORS]);
    ring[0].tell('pass', { hops: size, sum: 0 });
  },

  nact({ dispatch, spawn }, system, size, finish) {
    const link = (place) => (next, received) => {
      if (received.type === 'meet') return received.next;
      if (received.hops === 0) finish(received.sum);
      else dispatch(next, { type: 'pass', hops: received.hops - 1, sum: received.sum + place });
      return next;
    };
    const ring = Array.from({ length: ACTORS }, (_, at) => spawn(system, link(at), `link-${at}`));
    for (const [place, actor] of ring.entries()) {
      dispatch(actor, { type: 'meet', next: ring[(place + 1) % ACTORS] });
    }
    dispatch(ring[0], { type: 'pass', hops: size, sum: 0 });
  },
});
