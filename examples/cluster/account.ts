import { type ActorRef, defineActor } from 'postlane';

export const OPENING_BALANCE = 1_000;

interface Transfer {
  readonly to: ActorRef<{ deposit(amount: number): unknown }>;
  readonly amount: number;
}

export const Account = defineActor({
  name: 'Account',
  module: import.meta.url,
  state: (_key: string) => ({ balance: OPENING_BALANCE, transfers: 0 }),
  readOnly: ['statement'],
  on: {
    // The debit and the deposit's message commit together, whichever nodes the accounts are on.
    transfer({ to, amount }: Transfer) {
      this.state.transfers++;
      if (amount > this.state.balance) return 'refused';
      this.state.balance -= amount;
      to.tell('deposit', amount);
      return 'paid';
    },
    deposit(amount: number) {
      this.state.balance += amount;
    },
    statement() {
      return this.state;
    },
  },
});
