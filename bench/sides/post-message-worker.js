import { parentPort } from 'node:worker_threads';

let total = 0;

parentPort.on('message', (message) => {
  if (message.type === 'add') {
    total += message.amount;
  } else {
    parentPort.postMessage(total);
    total = 0;
  }
});
