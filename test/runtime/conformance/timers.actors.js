import { setTimeout as sleep } from 'node:timers/promises';
import { defineKinds } from './kinds.js';

/** Lets a timer come due behind the turn in progress. What follows must hold even if it has not. */
const linger = () => sleep(15);

export default defineKinds(import.meta.url, {
  Clock: {
    state: () => ({ ticks: [] }),
    supervise: { onError: 'restart' },
    started() {
      this.cancel('cancelled at start');
    },
    on: {
      tick(value) {
        this.state.ticks.push(value);
      },
      ticks() {
        return [...this.state.ticks];
      },
      setSeveral() {
        this.after(1, 'tick', 'replaced', { key: 'k' });
        this.cancel(this.after(1, 'tick', 'cancelled'));
        const keys = [this.after(2, 'tick', 'kept', { key: 'k' }), this.after(2, 'tick', 'kept')];
        this.after(20, 'tick', 'last');
        return keys;
      },
      /** Has the message `next` ahead of a tick. */
      async setBehind({ next, key, repeats }) {
        await this.self.send(next, key);
        return this[repeats ? 'every' : 'after'](1, 'tick', 'set', key ? { key } : undefined);
      },
      async cancel(key) {
        await linger();
        this.cancel(key);
        this.after(1, 'tick', 'last');
      },
      async replace(key) {
        await linger();
        this.after(1, 'tick', 'last', { key });
      },
      async crash() {
        await linger();
        throw new Error('crash');
      },
      setLast() {
        this.after(1, 'tick', 'last');
      },
      async dawdle() {
        await linger();
        await this.self.send('tick', 'mark');
      },
      cancelNow(key) {
        this.cancel(key);
        this.after(5, 'tick', 'last');
        return this.state.ticks.length;
      },
      async setWhenFull() {
        try {
          for (;;) this.self.tell('tick', 'filler');
        } catch {
          this.after(0, 'tick', 'last');
        }
        await linger();
      },
      setUnknown() {
        this.after(1, 'unknown');
      },
    },
  },
});
