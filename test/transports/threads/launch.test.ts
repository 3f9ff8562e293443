import { fork } from 'node:child_process';
import { once } from 'node:events';
import { fileURLToPath } from 'node:url';
import { expect, it, onTestFinished } from 'vitest';
import { runProgram } from '../../support/system.ts';

const program = new URL('program.js', import.meta.url);

it('starts workers with no stray globals, under flags that a worker would refuse', {
  tags: ['long'],
}, async () => {
  const flags = ['--title=postlane-test', '--max-old-space-size=500'];
  const { stdout, stderr } = await runProgram(program, [], flags);
  expect(JSON.parse(stdout)).toEqual({ outcome: [], starts: 1 });
  expect(stderr).toContain('workerHeapMb has no effect');
});

it('takes no other message for a start, and does not wait for a worker that cannot start', async () => {
  const preload = fileURLToPath(new URL('preload.cjs', import.meta.url));
  const { stdout, stderr } = await runProgram(program, [], ['--require', preload]);
  expect(JSON.parse(stdout)).toEqual({ outcome: 'WORKER_DIED', starts: 0 });
  expect(stderr).not.toContain('workerHeapMb');
});

it('does not keep what a worker prints once nobody reads it', { tags: ['long'] }, async () => {
  const child = fork(new URL('unread.js', import.meta.url), { execArgv: [], silent: true });
  onTestFinished(() => void child.kill('SIGKILL'));
  child.stdout!.destroy();
  expect(await once(child, 'exit')).toEqual([0, null]);
});
