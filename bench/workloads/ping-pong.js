import { createSystem, defineActor } from '../harness/postlane.js';
import { message, rate, totalOf } from '../harness/timing.js';
import { erlangSide } from '../sides/erlang.js';

export default {
  title: 'ping-pong, one thread',
  order: 20,
  unit: '/s',
  size: 100_000,
  warmUps: 2,
  targets: [
    { peer: 'nact', reach: 7 },
    { peer: 'Erlang', aim: 1.5 },
  ],
  sides: {
    async postlane({ size }) {
      let finish;
      const Player = defineActor({
        name: 'Player',
        module: import.meta.url,
        state: () => ({ partner: undefined, total: 0 }),
        on: {
          meet(partner) {
            this.state.partner = partner;
            this.state.total = 0;
          },
          add({ id, amount }) {
            this.state.total += amount;
            if (id + 1 === size) finish();
            else this.state.partner.tell('add', message(id + 1));
          },
          total() {
            return this.state.total;
          },
        },
      });
      const system = await createSystem();
      const ping = await system.spawn(Player);
      const pong = await system.spawn(Player);
      const work = async () => {
        await ping.ask('meet', pong);
        await pong.ask('meet', ping);
        await new Promise((resolve) => {
          finish = resolve;
          ping.tell('add', message(0));
        });
        return (await ping.ask('total')) + (await pong.ask('total'));
      };
      return { run: () => rate(size, work, totalOf(size)), close: () => system.shutdown() };
    },

    async nact({ size }) {
      const { dispatch, query, spawn, start, stop } = (await import('nact')).default;
      const system = start();
      let finish;
      const player =
        (partner) =>
        (total = 0, received) => {
          if (received.type === 'take') {
            dispatch(received.sender, total);
            return 0;
          }
          if (received.id + 1 === size) finish();
          else dispatch(partner(), message(received.id + 1));
          return total + received.amount;
        };
      const ping = spawn(
        system,
        player(() => pong),
      );
      const pong = spawn(
        system,
        player(() => ping),
      );
      const take = (actor) => query(actor, (sender) => ({ type: 'take', sender }), 10_000);
      const work = async () => {
        await new Promise((resolve) => {
          finish = resolve;
          dispatch(ping, message(0));
        });
        return (await take(ping)) + (await take(pong));
      };
      return { run: () => rate(size, work, totalOf(size)), close: () => stop(system) };
    },

    Erlang: ({ size }) =>
      erlangSide({
        name: 'ping_pong',
        size,
        expected: totalOf(size),
        toValue: (micros) => (size / micros) * 1e6,
      }),
  },
};
