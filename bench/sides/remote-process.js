// The receiving process of the rows across nodes: a node if it is given a secret, or else plain `ws`.
import { once } from 'node:events';
import { WebSocketServer } from 'ws';
import { createSystem } from '../harness/postlane.js';
import { Adder } from './actors.js';

process.on('disconnect', () => process.exit());
const [{ secret }] = await once(process, 'message');

if (secret) {
  const node = { name: 'receiver', secret, listen: { port: 0 } };
  const system = await createSystem({ actors: [Adder], node, logger: false });
  process.send(system.url);
} else {
  const server = new WebSocketServer({ host: '127.0.0.1', port: 0 });
  server.on('connection', (socket) => {
    let total = 0;
    socket.on('message', (frame) => {
      const message = JSON.parse(frame);
      if (message.type === 'add') total += message.amount;
      else {
        socket.send(JSON.stringify(total));
        total = 0;
      }
    });
  });
  await once(server, 'listening');
  process.send(`ws://127.0.0.1:${server.address().port}`);
}
