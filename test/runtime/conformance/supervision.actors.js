import { distributed, inMemory, recoverable, waitFree } from 'postlane';
import { defineKinds } from './kinds.js';
import { note } from './notes.js';

/** Large lanes would be reclaimed by full collections, which are slow. */
const smallLanes = () => waitFree({ laneBytes: 4096 });
const MAILBOXES = { inMemory, waitFree: smallLanes, distributed, recoverable };

/** The message of an error names the directive. */
const byMessage = (error) => {
  if (error.message === 'throw') throw new Error('onError is broken');
  return error.message;
};

const write = ({ state }, what) => note(state.notes, `${state.label} ${what}`);

/** An actor that notes its life under its label. */
const traced = (supervise) => ({
  supervise,
  state: ({ notes, label = 'A' }) => ({ notes, label, count: 0 }),
  table: () => new Map(),
  started() {
    write(this, 'started');
  },
  async stopped() {
    write(this, 'stopped');
    await this.state.lastAsked?.ask('add').catch(({ code }) => write(this, `got ${code}`));
  },
  terminated({ reason }) {
    write(this, `saw ${reason}`);
  },
  on: {
    add() {
      return ++this.state.count;
    },
    fail(message) {
      this.state.count += 100;
      throw new Error(message);
    },
    async failLater(message) {
      await null;
      throw new Error(message);
    },
    flaky(succeedAt) {
      const { attempt, messageId } = this;
      note(this.state.notes, { attempt, messageId, at: performance.now() });
      if (attempt < succeedAt) throw new Error(`attempt ${attempt}`);
      return attempt;
    },
    now: () => performance.now(),
    askWhenStopped(ref) {
      this.state.lastAsked = ref;
    },
    keepBusy(other) {
      other.tell('sleep');
      other.tell('write', 'caught up');
    },
    write(what) {
      write(this, what);
    },
    quit() {
      this.stop();
    },
    watch(ref) {
      this.watch(ref);
    },
    spawn({ definition, place, mailbox, label }) {
      return this.spawn(
        kinds.find(({ name }) => name === definition),
        {
          name: label,
          place,
          mailbox: MAILBOXES[mailbox](),
          args: { notes: this.state.notes, label },
        },
      );
    },
    /** Takes on all that a life can have, but for what a stored actor cannot. */
    prepare(other) {
      this.signal.addEventListener('abort', () => write(this, 'aborted'));
      this.table.set('key', 1);
      this.state.isPrepared = true;
      if (other === undefined) return;
      this.every(1, 'add');
      this.watch(other);
    },
    afterRestart(value) {
      return this.state.isPrepared ? this.stash() : value;
    },
    has() {
      return { key: this.table.has('key'), isAborted: this.signal.aborted };
    },
    /** Answers after a timer that is longer than that of `prepare`. */
    async sleep() {
      await new Promise((resolve) => setTimeout(resolve, 5));
    },
    die() {
      process.exit(7);
    },
  },
});

const kinds = defineKinds(import.meta.url, {
  Default: traced({}),
  Restarts: traced({ onError: 'restart' }),
  Stops: traced({ onError: 'stop' }),
  Escalates: traced({ onError: 'escalate' }),
  Retries: traced({ onError: 'retry' }),
  RetriesSlowly: traced({ onError: 'retry', maxAttempts: 4, backoff: { minMs: 4, maxMs: 1_000 } }),
  Chooses: traced({ onError: byMessage }),
  Forgets: traced({ onError: 'restart', maxRestarts: 1, withinMs: 2 }),
  BacksOff: traced({ onError: 'restart', backoff: { minMs: 8, maxMs: 1_000 } }),
  Sleeps: traced({ onError: 'restart', backoff: { minMs: 1e6, maxMs: 1e6 } }),
  OneForAll: traced({ children: 'one-for-all' }),
  RestForOne: traced({ children: 'rest-for-one' }),
});

export default kinds;
