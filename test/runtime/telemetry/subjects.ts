import { randomUUID } from 'node:crypto';
import { mkdtempSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { fileStore } from 'postlane';
import { onTestFinished } from 'vitest';
import { testSystem } from '../../support/system.ts';
import * as actors from './actors.js';

export const { Subject } = actors as Record<string, any>;

export const nodeOf = (name: string) => ({ name, secret: 'only for tests', listen: { port: 0 } });

export function directory() {
  const path = mkdtempSync(join(tmpdir(), 'postlane-telemetry-'));
  onTestFinished(() => rmSync(path, { recursive: true, force: true }));
  return path;
}

/** A system in which every kind of mailbox works. */
export async function fullSystem(name = 'a', options: object = {}) {
  const defaults = { workers: 1, actors: [Subject], node: nodeOf(name) };
  const made = await testSystem({ ...defaults, store: fileStore(directory()), ...options });
  return { ...made, system: made.system as any };
}

/** Queues a turn that lasts until `release`. `held` resolves once it has begun. */
export function hold(ref: any) {
  const channel = new BroadcastChannel(randomUUID());
  const held = new Promise((resolve) => {
    channel.onmessage = resolve;
  });
  const release = () => channel.postMessage('go');
  ref.tell('hold', channel.name);
  onTestFinished(() => {
    release();
    channel.close();
  });
  return { held, release };
}
