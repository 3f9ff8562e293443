import { defineKinds } from './kinds.js';
import { note } from './notes.js';

export default defineKinds(import.meta.url, {
  Log: {
    state: (notes) => ({ notes, handled: [] }),
    stopped() {
      const { notes, handled } = this.state;
      if (notes) note(notes, { handled, isAborted: this.signal.aborted });
    },
    on: {
      add(value) {
        this.state.handled.push(value);
        return value;
      },
      handled() {
        return [...this.state.handled];
      },
      quit() {
        this.stop();
        this.state.handled.push('quit');
        return 'bye';
      },
      hang() {
        note(this.state.notes, 'hanging');
        return new Promise(() => {});
      },
      async stopSelf() {
        await this.self.stop();
      },
    },
  },
  Stopper: {
    on: {
      async around(log) {
        log.tell('add', 'before');
        const stopped = log.stop();
        log.tell('add', 'after');
        await stopped;
      },
      add(log) {
        log.tell('add', 'before');
      },
      stop(log) {
        return log.stop();
      },
    },
  },
});
