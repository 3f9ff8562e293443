import { defineKinds } from './kinds.js';

export default defineKinds(import.meta.url, {
  Member: {
    state: () => ({ items: [] }),
    supervise: { onError: (error) => (error.message === 'fatal' ? 'stop' : 'resume') },
    on: {
      put(item) {
        this.state.items.push(item);
      },
      take() {
        return this.state.items.splice(0);
      },
      who() {
        return this.self;
      },
      double(n) {
        if (n === 'crash') throw new Error('fatal');
        if (n < 0) throw new RangeError('negative');
        return n * 2;
      },
      failIf(ref) {
        if (ref === this.self) throw new Error('out of stock');
        return this.self;
      },
      quit() {
        this.stop();
      },
      crash() {
        throw new Error('fatal');
      },
    },
  },
});
