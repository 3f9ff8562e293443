import { threadId } from 'node:worker_threads';
import { defineActor } from 'postlane';

export const Relay = defineActor({
  name: 'Relay',
  module: import.meta.url,
  on: {
    pass: ({ to, value }) => to.tell('got', value),
    question: ({ to, value }) => to.ask('price', value),
    thread: () => threadId,
    spoil: (list) => list.push('spoilt'),
    hang: () => new Promise(() => {}),
  },
});

export const Account = defineActor({
  name: 'Account',
  module: import.meta.url,
  place: 'worker',
  state: () => ({ balance: 0 }),
  readOnly: ['balance'],
  on: {
    deposit(amount) {
      this.state.balance += amount;
      return this.state.balance;
    },
    transfer({ to, amount }) {
      this.state.balance -= amount;
      to.tell('deposit', amount);
    },
    depositIn(ms) {
      this.after(ms, 'deposit', 1);
    },
    balance() {
      return this.state.balance;
    },
  },
});
