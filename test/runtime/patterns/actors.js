import { appendFileSync, closeSync, openSync } from 'node:fs';
import { threadId } from 'node:worker_threads';
import { defineActor } from 'postlane';

/** True for the first caller only, on any thread. */
function isFirst(path) {
  try {
    closeSync(openSync(path, 'wx'));
    return true;
  } catch {
    return false;
  }
}

export const Squarer = defineActor({
  name: 'Squarer',
  module: import.meta.url,
  on: {
    square({ n, exitOnce, exitAlways, hangOnce, log }) {
      if (log) appendFileSync(log, `${n} ${this.self.address}\n`);
      if (exitAlways || (exitOnce && isFirst(exitOnce))) process.exit(1);
      if (hangOnce && isFirst(hangOnce)) return this.defer(new Promise(() => {}));
      return n * n;
    },
    async slowCopy(numbers) {
      await new Promise(setImmediate);
      return numbers;
    },
    thread: () => threadId,
  },
});
