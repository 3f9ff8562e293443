import { defineKinds } from './kinds.js';

async function report({ boss, waitsForRoom }, value) {
  if (waitsForRoom) await boss.send('result', value);
  else boss.tell('result', value);
}

export default defineKinds(import.meta.url, {
  Boss: {
    state: () => ({ heard: [], job: undefined }),
    terminated({ ref, reason }) {
      this.state.heard.push(ref === this.state.job ? reason : `${reason}: ${ref.address}`);
    },
    on: {
      /** Twice, which is as once. The reply shows that the watch has arrived. */
      async follow(job) {
        this.state.job = job;
        this.watch(job);
        this.watch(job);
        await job.ask('ping').catch(() => {});
      },
      adopt(job) {
        this.state.job = job;
        this.watch(job);
      },
      async stopAndUnwatch() {
        await this.state.job.stop();
        this.unwatch(this.state.job);
      },
      rewatch() {
        this.unwatch(this.state.job);
        this.watch(this.state.job);
        return this.state.job.ask('ping');
      },
      result(value) {
        this.state.heard.push(value instanceof Uint8Array ? 'large' : value);
      },
      heard() {
        return [...this.state.heard];
      },
    },
  },
  Job: {
    state: () => ({ order: undefined }),
    supervise: { onError: (error) => error.message },
    stopped() {
      const { order } = this.state;
      return order && report(order, 'hook');
    },
    on: {
      ping() {},
      async finish(order) {
        const { boss, count, introduces } = order;
        this.state.order = order;
        if (introduces) boss.tell('adopt', this.self);
        for (let n = 0; n < count; n++) await report(order, n);
        this.stop();
      },
      finishLarge({ boss, bytes }) {
        boss.tell('result', new Uint8Array(bytes));
        this.stop();
      },
      fail(directive) {
        throw new Error(directive);
      },
    },
  },
  Deaf: {
    on: {
      follow(job) {
        this.watch(job);
      },
    },
  },
});
