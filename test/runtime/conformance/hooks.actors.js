import { defineKinds } from './kinds.js';
import { note } from './notes.js';

/** Lives are counted outside the state, which a restart renews. By the id of the actor's notes. */
const lives = new Map();

/** Throws if the plan has `hook` fail in this life. */
function obey(hook, { notes, failing, from = 1, to = Infinity }) {
  const life = lives.get(notes);
  if (hook === failing && life >= from && life <= to) throw new TypeError(`no ${hook}`);
}

const fallible = (supervise) => ({
  supervise,
  state(plan) {
    if (plan.failing === 'state') lives.set(plan.notes, (lives.get(plan.notes) ?? 0) + 1);
    obey('state', plan);
    return plan;
  },
  started() {
    const plan = this.state;
    if (plan.failing !== 'state') lives.set(plan.notes, (lives.get(plan.notes) ?? 0) + 1);
    note(plan.notes, 'started');
    obey('started', plan);
    return Promise.resolve().then(() => obey('async started', plan));
  },
  stopped() {
    const plan = this.state;
    note(plan.notes, 'stopped');
    obey('stopped', plan);
    return Promise.resolve().then(() => obey('async stopped', plan));
  },
  terminated({ reason }) {
    note(this.state.notes, reason);
    obey('terminated', this.state);
  },
  on: {
    life() {
      return lives.get(this.state.notes);
    },
    fail() {
      throw new Error('boom');
    },
    watch(ref) {
      this.watch(ref);
    },
    spawnAndWatch({ definition, place, args }) {
      const child = this.spawn(
        kinds.find(({ name }) => name === definition),
        { name: 'child', place, args },
      );
      this.watch(child);
      return child;
    },
  },
});

const kinds = defineKinds(import.meta.url, {
  Restarts: fallible({ onError: 'restart', maxRestarts: 4 }),
  Resumes: fallible({}),
});

export default kinds;
