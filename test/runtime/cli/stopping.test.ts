import { readdirSync } from 'node:fs';
import { fileURLToPath } from 'node:url';
import { expect, it } from 'vitest';
import { temporaryDirectory } from '../../mailboxes/recoverable/directory.ts';
import { launch } from './command.ts';

const MODULE = fileURLToPath(new URL('starting.js', import.meta.url));

async function pausedAt(stage: string, signal?: NodeJS.Signals) {
  const directory = temporaryDirectory();
  const flags = ['--listen=0', '--drain-ms=600000', '--store', directory];
  const node = launch(['node', MODULE, ...flags], { PAUSE: stage });
  await node.says(stage);
  if (stage === 'working') await node.says(' is ready at ');
  if (signal) {
    node.child.kill(signal);
    await node.says('Draining');
  }
  if (stage === 'working' || stage === 'opening') node.child.stdin.write('go on');
  const ended = await node.ended;
  return { ...ended, locks: readdirSync(directory).filter((name) => name.startsWith('lock-')) };
}

it('goes no further after a signal during start-up, and exits with 0', {
  tags: ['long'],
}, async () => {
  const stages = ['loading', 'opening'];
  expect(await Promise.all(stages.map((stage) => pausedAt(stage, 'SIGTERM')))).toMatchObject([
    { code: 0, locks: [], stdout: 'loading\n' },
    { code: 0, locks: [], stdout: 'loading\nopening\n' },
  ]);
});

it('exits with 1 when the store fails, also during the drain', async () => {
  const stderr = expect.stringMatching(/^postlane: The store .*EIO.*STORE_FAILED/m);
  expect(await Promise.all([pausedAt('working'), pausedAt('working', 'SIGTERM')])).toMatchObject([
    { code: 1, locks: [], stderr },
    { code: 1, locks: [], stderr },
  ]);
});

it('does not say that it is ready once `start` has shut the system down', async () => {
  const { ended } = launch(['node', MODULE, '--listen=0'], { QUIT: 'yes' });
  expect(await ended).toMatchObject({ code: 0, stdout: 'loading\nstarting\n' });
});
