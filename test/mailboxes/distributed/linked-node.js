import { QueueNode } from '../../../dist/mailboxes/distributed/index.js';
import { Decoder, Encoder } from '../../../dist/transports/codec/index.js';
import { openNetwork } from '../../../dist/transports/websocket/index.js';

/** A node of distributed queues over real links, with each message in a record of its own. */
export async function linkedNode(options) {
  const limits = { maxBytes: 65 * 2 ** 20 };
  const [encoder, decoder] = [new Encoder(limits), new Decoder(limits)];
  const queues = new QueueNode({
    name: options.name,
    send(node, message) {
      const link = network.link(node);
      for (let minBytes = 256; ; minBytes = Math.min(minBytes * 8, link.maxRecordBytes)) {
        const offset = link.reserve(minBytes);
        if (offset < 0) return;
        const end = encoder.write(message, link.memory, offset, link.limit, 'message');
        if (end >= 0) return link.publish(end - offset);
      }
    },
  });
  const network = await openNetwork(options, {
    session: ({ peer }) => ({
      up() {},
      drain() {},
      receive: (memory, offset, length) =>
        queues.receive(peer, decoder.read(memory, offset, offset + length)),
      down: ({ reason }) => queues.peerDown(peer, reason === 'restarted' || reason === 'left'),
    }),
    refused() {},
  });
  return { queues, network, close: () => queues.close().then(() => network.close()) };
}
