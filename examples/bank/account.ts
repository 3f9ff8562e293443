import { type ActorRef, defineActor } from 'postlane';

export const OPENING_BALANCE = 1_000;

export interface Transfer {
  to: ActorRef<{ deposit(amount: number): unknown }>;
  amount: number;
}

export const Account = defineActor({
  name: 'Account',
  state: () => ({ balance: OPENING_BALANCE, transfers: 0 }),
  on: {
    /** The withdrawal and the message that carries the money are stored together, or not at all. */
    transfer({ to, amount }: Transfer): 'paid' | 'declined' {
      this.state.transfers++;
      if (amount > this.state.balance) return 'declined';
      this.state.balance -= amount;
      to.tell('deposit', amount);
      return 'paid';
    },
    deposit(amount: number): void {
      this.state.balance += amount;
    },
    statement(): { balance: number; transfers: number } {
      return this.state;
    },
  },
  readOnly: ['statement'],
});
