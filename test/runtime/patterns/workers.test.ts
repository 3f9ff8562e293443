import { mkdtempSync, readFileSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { fanOut, inMemory, waitFree } from 'postlane';
import { describe, expect, it, onTestFinished } from 'vitest';
import { Squarer } from './actors.js';
import { collect, range, startSystem } from './stand-ins.ts';

function scratch(name: string) {
  const directory = mkdtempSync(join(tmpdir(), 'fan-out-'));
  onTestFinished(() => rmSync(directory, { recursive: true }));
  return join(directory, name);
}

const squares = (count: number) => range(count).map((n) => n * n);
const runsOf = (log: string) => readFileSync(log, 'utf8').trim().split('\n');

describe.each([
  ['inMemory', inMemory],
  ['waitFree', waitFree],
])('on workers with %s mailboxes', (_, mailbox) => {
  it('each input has one result though workers are killed', async () => {
    const pool = await (await startSystem(2)).pool(Squarer, { mailbox: mailbox() });
    const log = scratch('log');
    const inputs = range(200).map((n) => (n === 50 ? { n, log, exitOnce: `${log}${n}` } : { n }));
    const results = await collect<number>(fanOut(pool, 'square', inputs));
    expect(results.sort((a, b) => a - b)).toEqual(squares(200));
    const ranOn = runsOf(log).filter((line) => line.startsWith('50 '));
    expect(ranOn.length).toBeGreaterThan(1);
    expect(ranOn[1]).not.toBe(ranOn[0]);
  });

  it('an input that kills every worker ends the run, and is named', {
    tags: ['long'],
  }, async () => {
    const pool = await (await startSystem(2)).pool(Squarer, { mailbox: mailbox() });
    const inputs = range(20).map((n) => ({ n, exitAlways: n === 7 }));
    await expect(collect(fanOut(pool, 'square', inputs, { maxLosses: 2 }))).rejects.toMatchObject({
      code: 'FAN_OUT_FAILED',
      position: 7,
      message: expect.stringContaining('{ n: 7, exitAlways: true }, was lost 2 times'),
      cause: { code: 'WORKER_DIED' },
    });
  });
});

it('spreads a pool over the workers, and hedges past a member that never answers', async () => {
  const pool = await (await startSystem(2)).pool(Squarer, { size: 4 });
  const [a, b, ...rest] = await pool.broadcast('thread');
  expect([new Set([0, a, b]).size, rest]).toEqual([3, [a, b]]);

  const inputs = range(50).map((n) => (n === 3 ? { n, hangOnce: scratch('hung') } : { n }));
  const options = { ordered: true, hedgeAfterMs: 20, timeoutMs: Infinity };
  expect(await collect(fanOut(pool, 'square', inputs, options))).toEqual(squares(50));
});

it('holds flat memory with an endless source and a slow pool', { tags: ['long'] }, async () => {
  const pool = await (await startSystem(1)).pool(Squarer, { size: 2, mailbox: waitFree() });
  let pulled = 0;
  function* endless() {
    for (;;) yield new Array(128).fill(pulled++ + 0.5);
  }
  const heap = () => {
    globalThis.gc!();
    return process.memoryUsage().heapUsed;
  };
  let taken = 0;
  let early = 0;
  for await (const _ of fanOut(pool, 'slowCopy', endless(), { prefetch: 8 })) {
    if (++taken === 1000) early = heap();
    if (taken < 5000) continue;
    // Keeping either the inputs or the results would add 4 MB.
    expect(heap() - early).toBeLessThan(1e6);
    expect(pulled - taken).toBeLessThanOrEqual(16);
    break;
  }
});
