import { openFileStore } from '../../../dist/mailboxes/recoverable/file/file-store.js';
import { SimulatedDisk, TINY } from '../../support/simulated-disk.ts';
import { storeContract } from '../../support/store-contract.ts';
import { temporaryDirectory } from './directory.ts';

storeContract('the file store', {
  largeBytes: 65 * 2 ** 20,
  create() {
    const directory = temporaryDirectory();
    return () => openFileStore(directory);
  },
});

storeContract('the file store with tiny segments', {
  create() {
    const disk = new SimulatedDisk();
    return () => openFileStore(disk, TINY);
  },
});
