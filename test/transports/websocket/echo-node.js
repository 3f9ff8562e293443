import { openNetwork } from '../../../dist/transports/websocket/index.js';

const { connect, ...options } = JSON.parse(process.argv[2]);
const network = await openNetwork(options, {
  session: (link) => ({
    up() {},
    drain() {},
    down() {},
    receive(memory, offset, length) {
      const at = link.reserve(length);
      if (at < 0) return;
      link.memory.bytes.set(memory.bytes.subarray(offset, offset + length), at);
      link.publish(length);
    },
  }),
  refused() {},
});
if (connect) await network.connect(connect);
process.once('disconnect', () => network.close());
process.send({ url: network.url });
