import { fork } from 'node:child_process';
import { once } from 'node:events';

export interface LocalPostgres {
  readonly url: string;
  /** `'crash'` stops the server with no checkpoint, so that its next start has to recover. */
  order(what: 'stop' | 'crash' | 'start'): Promise<void>;
  remove(): Promise<void>;
}

/** A throwaway server on loopback. It is removed when this process ends, at the latest. */
export async function startLocalPostgres(): Promise<LocalPostgres> {
  const child = fork(new URL('./postgres-process.js', import.meta.url), { execArgv: [] });
  const exited = once(child, 'exit');
  const answer = async (): Promise<string> => {
    const [message] = await Promise.race([once(child, 'message'), exited]);
    if (typeof message !== 'string') throw new Error('PostgreSQL failed. See the output above.');
    return message;
  };
  return {
    url: await answer(),
    async order(what) {
      child.send(what);
      await answer();
    },
    async remove() {
      if (child.connected) child.disconnect();
      await exited;
    },
  };
}
