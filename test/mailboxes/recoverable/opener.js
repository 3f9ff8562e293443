// Opens the store when told to, says how that went, and holds it until told to close.
import { openFileStore } from '../../../dist/mailboxes/recoverable/file/file-store.js';

let store;
process.on('message', async ({ open }) => {
  try {
    if (open) store = await openFileStore(open);
    else await store.close();
    process.send(open ? 'opened' : 'closed');
  } catch (error) {
    process.send(error.code);
  }
});
process.send('ready');
