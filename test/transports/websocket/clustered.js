import cluster from 'node:cluster';
import { once } from 'node:events';
import { openNetwork } from '../../../dist/transports/websocket/index.js';

// Prints the addresses of two nodes, each in a worker of node:cluster.
if (cluster.isPrimary) {
  const workers = [cluster.fork(), cluster.fork()];
  const urls = await Promise.all(workers.map((worker) => once(worker, 'message')));
  for (const worker of workers) worker.process.kill();
  process.stdout.write(JSON.stringify(urls.flatMap(([url]) => url)));
} else {
  const options = { name: `${cluster.worker.id}`, secret: 'test', listen: { port: 0 } };
  process.send((await openNetwork(options, {})).url);
}
