import { type ChildProcess, fork } from 'node:child_process';
import { randomBytes } from 'node:crypto';
import { once } from 'node:events';
import { extname } from 'node:path';
import type { System, SystemOptions } from 'postlane';

/** What a child process is told, over its private channel so that `ps` does not show the secret. */
export interface Invitation {
  name: string;
  secret: string;
  url: string;
}

/** Nodes for the tokenizers, each in a child process that dials this one over loopback. */
export class Helpers {
  readonly names: string[];
  /** The `node` option of the system that they are to join. */
  readonly node: NonNullable<SystemOptions['node']>;
  private readonly children: ChildProcess[] = [];

  constructor(count: number) {
    this.names = Array.from({ length: count }, (_, index) => `node-${index + 1}`);
    this.node = { name: 'main', secret: randomBytes(32).toString('hex'), listen: { port: 0 } };
  }

  /** Resolves once all have joined. */
  async start(system: System): Promise<void> {
    const script = new URL(`./node-process${extname(import.meta.url)}`, import.meta.url);
    const join = (name: string): Promise<unknown> =>
      new Promise((resolve, reject) => {
        const child = fork(script, { stdio: ['ignore', 'ignore', 'inherit', 'ipc'] });
        this.children.push(child);
        child.on('message', resolve).on('error', reject);
        child.on('exit', () => reject(new Error(`${name} exited before it had joined.`)));
        const invitation: Invitation = { name, secret: this.node.secret, url: `${system.url}` };
        child.send(invitation);
      });
    await Promise.all(this.names.map(join));
  }

  /** They hold nothing of their own, so they need no time to finish. */
  async stop(): Promise<void> {
    const running = this.children.filter((child) => child.kill('SIGKILL'));
    await Promise.all(running.map((child) => once(child, 'exit')));
  }
}
