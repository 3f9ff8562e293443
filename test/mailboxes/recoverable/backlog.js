// Stores a backlog, reopens the store, drains it in order, and prints what it saw.
import { readdirSync, statSync } from 'node:fs';
import { join } from 'node:path';
import { pages } from '../../../dist/mailboxes/recoverable/copy.js';
import { openFileStore } from '../../../dist/mailboxes/recoverable/file/file-store.js';
import { GroupCommit } from '../../../dist/mailboxes/recoverable/group-commit.js';

const [directory, count] = process.argv.slice(2);
const message = Buffer.alloc(256, 'mail');

let writer = new GroupCommit(await openFileStore(directory));
for (let key = 0; key < Number(count); key++) {
  message.writeUInt32LE(key);
  writer.put('actor', 1, key, message);
  if (writer.congested) await writer.sync();
}
await writer.close();

writer = new GroupCommit(await openFileStore(directory));
let inOrder = 0;
for await (const page of pages(writer, 'actor', 1)) {
  for (const { key, value } of page) {
    message.writeUInt32LE(inOrder);
    if (key === inOrder && message.equals(value)) inOrder++;
    writer.delete('actor', 1, key);
  }
}
await writer.close();

const diskBytes = readdirSync(directory).reduce(
  (sum, name) => sum + statSync(join(directory, name)).size,
  0,
);
console.log(
  JSON.stringify({ inOrder, diskBytes, peakBytes: process.resourceUsage().maxRSS * 1024 }),
);
