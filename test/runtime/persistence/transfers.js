import { defineActor } from 'postlane';

export const OPENING_BALANCE = 1000;
export const TELLERS = ['a', 'b', 'c'];

const teller = {
  module: import.meta.url,
  state: () => ({ balance: OPENING_BALANCE, applied: 0, sent: 0, received: {}, faults: [] }),
  // A test kills it again and again, through no fault of any message.
  supervise: { maxAttempts: Infinity },
  readOnly: ['read'],
  on: {
    /** The client's transfer number `seq`. A teller always pays the same other one. */
    transfer({ seq, to, witness, isDelayed }) {
      const { state, table } = this;
      if (seq !== ++state.applied) state.faults.push(`transfer ${seq} came as ${state.applied}`);
      state.balance -= seq;
      table.set(seq % 4, seq);
      witness?.tell('note', { address: this.self.address, seq });
      if (isDelayed) this.after(1, 'pay', { to, amount: seq });
      else to.tell('credit', { amount: seq, from: this.self.address, number: ++state.sent });
      return seq * 10;
    },
    pay({ to, amount }) {
      to.tell('credit', { amount, from: this.self.address, number: ++this.state.sent });
    },
    credit({ amount, from, number }) {
      const { received, faults } = this.state;
      received[from] = (received[from] ?? 0) + 1;
      if (number !== received[from]) faults.push(`credit ${number} came as ${received[from]}`);
      this.state.balance += amount;
    },
    read() {
      return { ...this.state, latest: this.table.get(this.state.applied % 4) ?? 0 };
    },
  },
};

export const Teller = defineActor({ ...teller, name: 'Teller' });
export const WorkerTeller = defineActor({ ...teller, name: 'WorkerTeller', place: 'worker' });

export const idOf = (seq) => ({ sender: 'client', seq });

/** Makes teller number `index` pay the next. Odd transfers are asks, and every third uses a timer. */
export function transfer(tellers, index, seq, witness) {
  const to = tellers[(index + 1) % tellers.length];
  const payload = { seq, to, witness, isDelayed: seq % 3 === 0 };
  return tellers[index][seq % 2 ? 'ask' : 'send']('transfer', payload, { id: idOf(seq) });
}

/** What is wrong with the tellers once they are at rest, given the transfers that were acknowledged. */
export async function audit(tellers, acknowledged) {
  const until = Date.now() + 50_000;
  let states;
  let isAtRest = false;
  while (!isAtRest && Date.now() < until) {
    await new Promise(setImmediate);
    states = await Promise.all(tellers.map((each) => each.ask('read')));
    isAtRest = tellers.every(
      ({ address }, index) =>
        (states[(index + 1) % tellers.length].received[address] ?? 0) >= states[index].applied,
    );
  }
  const faults = states.flatMap((state) => state.faults);
  const total = states.reduce((sum, { balance }) => sum + balance, 0);
  if (total !== OPENING_BALANCE * tellers.length) faults.push(`the total is ${total}`);
  for (const [index, { applied, latest }] of states.entries()) {
    const [last, next] = await Promise.all(
      [applied || 1, applied + 1].map((seq) => tellers[index].outcome(idOf(seq))),
    );
    if (applied < acknowledged[index]) faults.push(`transfer ${acknowledged[index]} was lost`);
    if (latest !== applied) faults.push(`the table has ${latest} and the state ${applied}`);
    if (applied > 0 && last.reply !== applied * 10) faults.push(`${applied} is ${last.status}`);
    if (next.status !== 'absent') faults.push(`${applied + 1} is ${next.status}`);
  }
  return { faults, applied: states.map((state) => state.applied) };
}
