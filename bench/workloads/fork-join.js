import { defineActor, inMemory } from '../harness/postlane.js';
import { savina } from '../sides/savina.js';

const ACTORS = 60;

/** Savina's small computation, on an input that varies and with a result that is used. */
function compute(angle) {
  const sine = Math.sin(angle);
  return Math.round(sine * sine * 1000);
}

const Worker = defineActor({
  name: 'Worker',
  state: (args) => ({ ...args, sum: 0 }),
  on: {
    work(angle) {
      const { state } = this;
      state.sum += compute(angle);
      if (--state.left === 0) state.joiner.tell('join', state.sum);
    },
  },
});

const Joiner = defineActor({
  name: 'Joiner',
  state: (finish) => ({ finish, left: ACTORS, sum: 0 }),
  on: {
    join(part) {
      const { state } = this;
      state.sum += part;
      if (--state.left === 0) state.finish(state.sum);
    },
  },
});

export default savina({
  title: `Savina fork-join throughput, ${ACTORS} actors; the size is messages to each`,
  order: 72,
  size: 5000,
  erlang: 'fork_join',
  operations: (size) => size * ACTORS,

  answer(size) {
    let sum = 0;
    for (let angle = 0; angle < size; angle++) sum += compute(angle);
    return sum * ACTORS;
  },

  async postlane(system, size, finish) {
    const joiner = await system.spawn(Joiner, { args: finish });
    const workers = [];
    // The other sides' mailboxes have no limit either.
    const options = { args: { joiner, left: size }, mailbox: inMemory({ capacity: Infinity }) };
    while (workers.length < ACTORS) workers.push(await system.spawn(Worker, options));
    for (let angle = 0; angle < size; angle++) {
      for (const worker of workers) worker.tell('work', angle);
    }
  },

  nact({ dispatch, spawn }, system, size, finish) {
    const gather = (count, partOf, done) => (state, received) => {
      const next = { seen: state.seen + 1, sum: state.sum + partOf(received) };
      if (next.seen === count) done(next.sum);
      return next;
    };
    const options = { initialState: { seen: 0, sum: 0 } };
    const joiner = spawn(system, gather(ACTORS, Number, finish), 'joiner', options);
    const work = gather(size, compute, (sum) => dispatch(joiner, sum));
    const workers = Array.from({ length: ACTORS }, (_, at) =>
      spawn(system, work, `worker-${at}`, options),
    );
    for (let angle = 0; angle < size; angle++) {
      for (const worker of workers) dispatch(worker, angle);
    }
  },
});
