import { defineActor, inMemory } from '../harness/postlane.js';
import { nextRandom, savina } from '../sides/savina.js';

const ACCOUNTS = 1000;
const PATIENCE_MS = 600_000;

/** As in Savina, money goes only to a later account, so that no two wait for each other. */
function forEachTransfer(count, transfer) {
  let seed = 1;
  const below = (limit) => {
    seed = nextRandom(seed);
    return seed % limit;
  };
  for (let made = 0; made < count; made++) {
    const from = below(ACCOUNTS * 0.8);
    transfer(from, from + 1 + below(ACCOUNTS - from - 1), 1 + below(1000));
  }
}

/** A plain sum would be 0 wherever the money went. */
const checksum = (balances) => balances.reduce((sum, balance, at) => sum + balance * at, 0);

/** An account takes no other message until the one that it pays has answered. */
const Account = defineActor({
  name: 'Account',
  state: () => ({ balance: 0 }),
  on: {
    async transfer({ to, amount, teller }) {
      this.state.balance -= amount;
      await to.ask('deposit', amount, { timeoutMs: PATIENCE_MS });
      teller.tell('done');
    },
    deposit(amount) {
      this.state.balance += amount;
    },
    balance() {
      return this.state.balance;
    },
  },
});

const Teller = defineActor({
  name: 'Teller',
  state: (args) => ({ ...args }),
  on: {
    done() {
      if (--this.state.left === 0) this.state.close();
    },
  },
});

export default savina({
  title: `Savina banking, ${ACCOUNTS} accounts; the size is transfers`,
  order: 74,
  size: 50_000,
  erlang: 'banking',

  answer(size) {
    const balances = new Array(ACCOUNTS).fill(0);
    forEachTransfer(size, (from, to, amount) => {
      balances[from] -= amount;
      balances[to] += amount;
    });
    return checksum(balances);
  },

  async postlane(system, size, finish) {
    const accounts = [];
    while (accounts.length < ACCOUNTS) accounts.push(await system.spawn(Account));
    const close = () =>
      finish(Promise.all(accounts.map((account) => account.ask('balance'))).then(checksum));
    const mailbox = inMemory({ capacity: Infinity });
    const teller = await system.spawn(Teller, { args: { left: size, close }, mailbox });
    forEachTransfer(size, (from, to, amount) =>
      accounts[from].tell('transfer', { to: accounts[to], amount, teller }),
    );
  },

  nact({ dispatch, query, spawn }, system, size, finish) {
    const ask = (actor, sent) => query(actor, (sender) => ({ ...sent, sender }), PATIENCE_MS);
    const behave = async (balance = 0, { type, to, amount, sender }) => {
      if (type === 'transfer') await ask(to, { type: 'deposit', amount });
      dispatch(sender, balance);
      if (type === 'balance') return balance;
      return type === 'deposit' ? balance + amount : balance - amount;
    };
    const accounts = Array.from({ length: ACCOUNTS }, (_, at) => spawn(system, behave, `a${at}`));
    const balances = () => Promise.all(accounts.map((each) => ask(each, { type: 'balance' })));
    const count = (left = size) => {
      if (left === 1) finish(balances().then(checksum));
      return left - 1;
    };
    const sender = spawn(system, count, 'teller');
    forEachTransfer(size, (from, to, amount) =>
      dispatch(accounts[from], { type: 'transfer', to: accounts[to], amount, sender }),
    );
  },
});
