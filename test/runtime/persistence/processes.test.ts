import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { createInterface } from 'node:readline';
import { beforeEach, describe, expect, it, onTestFinished } from 'vitest';
import { temporaryDirectory } from '../../mailboxes/recoverable/directory.ts';
import { campaign } from '../../support/campaign.ts';
import { besideJoinedBuild } from '../../support/joined.ts';
import { seeded } from '../../support/random.ts';
import { TELLERS } from './transfers.js';

let programs: string;
beforeEach(() => {
  programs = besideJoinedBuild(
    new URL('programs.js', import.meta.url),
    new URL('transfers.js', import.meta.url),
  );
});

/** Runs one of the programs to its end. `onLine` may kill it. */
async function run(
  args: string[],
  onLine?: (line: any, kill: () => void) => void,
  flags: string[] = [],
) {
  const child = spawn(process.execPath, [...flags, programs, ...args], {
    // Some settings, such as extra certificates, slow down every start.
    env: {},
    stdio: ['ignore', 'pipe', 'inherit'],
  });
  const kill = () => void child.kill('SIGKILL');
  onTestFinished(kill);
  const closed = once(child, 'close');
  let last: any;
  for await (const line of createInterface(child.stdout)) {
    last = JSON.parse(line);
    onLine?.(last, kill);
  }
  const [code, signal] = await closed;
  return { code, signal, last };
}

/** Kills a process that makes transfers, again and again, and has each successor audit the store. */
async function killRepeatedly(kills: number, workers: number, seed: number) {
  const random = seeded(seed);
  const directory = temporaryDirectory();
  const acknowledged = TELLERS.map(() => 0);
  const audits: string[][] = [];
  for (let round = 0; round < kills; round++) {
    // Every fifth is killed while it is still recovering.
    let linesLeft = round % 5 === 3 ? 1 : 2 + Math.floor(random() * 30);
    const args = ['transfers', directory, JSON.stringify({ acknowledged, workers })];
    const { signal } = await run(args, ({ faults, index, seq }, kill) => {
      if (faults) audits.push(faults);
      if (seq) acknowledged[index] = Math.max(acknowledged[index], seq);
      if (--linesLeft === 0) kill();
    });
    expect(signal).toBe('SIGKILL');
  }
  expect(audits.flat()).toEqual([]);
  expect(audits.length).toBeGreaterThanOrEqual(kills * 0.8);
  expect(Math.min(...acknowledged)).toBeGreaterThan(kills);
}

describe('a real process', () => {
  campaign(
    'loses and repeats nothing through $here SIGKILLs, and $onWorker with a worker',
    { short: { here: [5], onWorker: 2 }, long: { here: [47, 47], onWorker: 6 } },
    async ({ here, onWorker }) => {
      await Promise.all([
        ...here.map((kills, index) => killRepeatedly(kills, 0, 1 + index)),
        killRepeatedly(onWorker, 1, 3),
      ]);
    },
  );

  it('fails the message that keeps killing it, and no other', { tags: ['long'] }, async () => {
    const directory = temporaryDirectory();
    let result = await run(['poison', directory, 'first']);
    let deaths = 0;
    for (; result.code !== 0 && deaths < 10; deaths++) result = await run(['poison', directory]);
    expect(result.last).toEqual({
      states: [
        [1, 2],
        [3, 4],
      ],
      failures: [['poison', 'POISON_MESSAGE']],
    });
    expect(deaths).toBeLessThanOrEqual(5);
  });

  campaign(
    'takes and drains a backlog of $backlogMiB MiB with its heap capped at $heapMb MB',
    {
      short: { backlogMiB: 256, heapMb: 128, mostMiB: 250 },
      long: { backlogMiB: 1024, heapMb: 256, mostMiB: 400 },
    },
    async ({ backlogMiB, heapMb, mostMiB }) => {
      const count = backlogMiB * 16;
      const { code, last } = await run(['backlog', temporaryDirectory(), `${count}`], undefined, [
        `--max-old-space-size=${heapMb}`,
      ]);
      expect([code, last.count, last.bytes]).toEqual([0, count, backlogMiB * 2 ** 20]);
      // Buffers lie outside the capped heap, so they are counted here.
      expect(last.mostBytes).toBeLessThan(mostMiB * 2 ** 20);
    },
  );
});
