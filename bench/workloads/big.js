import { defineActor } from '../harness/postlane.js';
import { nextRandom, savina } from '../sides/savina.js';

const ACTORS = 120;

/** Pings one member at random after another, and adds up the places that the pongs come from. */
const Member = defineActor({
  name: 'Member',
  state: (args) => ({ ...args, members: [], seed: args.place + 1, sum: 0 }),
  on: {
    meet(members) {
      this.state.members = members;
      pingNext(this);
    },
    ping(sender) {
      sender.tell('pong', this.state.place);
    },
    pong(place) {
      const { state } = this;
      state.sum += place;
      if (--state.left === 0) state.sink.tell('done', state.sum);
      else pingNext(this);
    },
  },
});

function pingNext({ state, self }) {
  state.seed = nextRandom(state.seed);
  state.members[state.seed % ACTORS].tell('ping', self);
}

const Sink = defineActor({
  name: 'Sink',
  state: (finish) => ({ finish, sums: [] }),
  on: {
    done(sum) {
      const { finish, sums } = this.state;
      if (sums.push(sum) === ACTORS) finish(sums.reduce((a, b) => a + b));
    },
  },
});

export default savina({
  title: `Savina big, ${ACTORS} actors that ping each other; the size is pings from each`,
  order: 73,
  size: 1000,
  erlang: 'big',
  operations: (size) => 2 * size * ACTORS,

  answer(size) {
    let sum = 0;
    for (let place = 0; place < ACTORS; place++) {
      for (let seed = place + 1, ping = 0; ping < size; ping++) {
        seed = nextRandom(seed);
        sum += seed % ACTORS;
      }
    }
    return sum;
  },

  async postlane(system, size, finish) {
    const sink = await system.spawn(Sink, { args: finish });
    const members = [];
    for (let place = 0; place < ACTORS; place++) {
      members.push(await system.spawn(Member, { args: { place, sink, left: size } }));
    }
    for (const member of members) member.tell('meet', members);
  },

  nact({ dispatch, spawn }, system, size, finish) {
    const gather = (sums = [], sum) => {
      if (sums.push(sum) === ACTORS) finish(sums.reduce((a, b) => a + b));
      return sums;
    };
    const sink = spawn(system, gather, 'sink');
    const behave = (state, received, { self }) => {
      if (received.type === 'ping') {
        dispatch(received.sender, { type: 'pong', place: state.place });
        return state;
      }
      if (received.type === 'meet') state.members = received.members;
      else {
        state.sum += received.place;
        state.left--;
      }
      state.seed = nextRandom(state.seed);
      if (state.left === 0) dispatch(sink, state.sum);
      else dispatch(state.members[state.seed % ACTORS], { type: 'ping', sender: self });
      return state;
    };
    const members = Array.from({ length: ACTORS }, (_, place) => {
      const initialState = { place, members: [], seed: place + 1, left: size, sum: 0 };
      return spawn(system, behave, `member-${place}`, { initialState });
    });
    for (const member of members) dispatch(member, { type: 'meet', members });
  },
});
