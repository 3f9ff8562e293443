import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { readFileSync } from 'node:fs';
import { fileURLToPath } from 'node:url';
import { expect, onTestFinished } from 'vitest';

const root = new URL('../../../', import.meta.url);
export const manifest = JSON.parse(readFileSync(new URL('package.json', root), 'utf8'));
export const ACTORS = fileURLToPath(new URL('actors.js', import.meta.url));
export const secret = 'a secret for tests';

/** Starts the command as a process of its own, which is killed when the test ends. */
export function launch(args: string[], env = {}) {
  const bin = fileURLToPath(new URL(manifest.bin.postlane, root));
  const child = spawn(process.execPath, [bin, ...args], {
    env: { POSTLANE_SECRET: secret, ...env },
  });
  onTestFinished(() => void child.kill('SIGKILL'));
  const output = { stdout: '', stderr: '' };
  for (const stream of ['stdout', 'stderr'] as const) {
    child[stream].setEncoding('utf8').on('data', (text) => {
      output[stream] += text;
    });
  }
  const ended = once(child, 'close').then(([code]) => ({ code, ...output }));
  const says = (text: string) => expect.poll(() => output.stdout + output.stderr).toContain(text);
  return { child, output, ended, says };
}

export const postlane = (args: string[], env = {}) => launch(args, env).ended;

export async function startNode(args: string[], env = {}, module = ACTORS) {
  const node = launch(['node', module, '--listen', '0', '--name', 'shop', ...args], env);
  await node.says(' is ready at ');
  return { ...node, url: node.output.stdout.match(/wss?:\S+/)![0] };
}

/** Expects that exit code, no output, and one line of explanation with no stack trace. */
export async function refused(args: string[], code: number, text: RegExp, env = {}) {
  const result = await postlane(args, env);
  expect(result).toEqual({ code, stdout: '', stderr: expect.stringMatching(text) });
  expect(result.stderr).toMatch(/^postlane: .*\n$/);
}
