import { readdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { describe, expect, it } from 'vitest';
import { openFileStore } from '../../../dist/mailboxes/recoverable/file/file-store.js';
import { realDisk } from '../../../dist/mailboxes/recoverable/file/real-disk.js';
import { temporaryDirectory } from '../../mailboxes/recoverable/directory.ts';
import { campaign } from '../../support/campaign.ts';
import { SimulatedDisk, TINY } from '../../support/simulated-disk.ts';
import { Account, boot, range } from './systems.ts';

const SMALL = { firstSegmentBytes: 2 ** 17, segmentBytes: 2 ** 17, checkpointBytes: 2 ** 18 };

function memoryInUse() {
  (globalThis as any).gc();
  const { heapUsed, arrayBuffers } = process.memoryUsage();
  return heapUsed + arrayBuffers;
}

async function openCopyOf(directory: string) {
  // The next segment may still be being filled, which a crash could also interrupt.
  const names = readdirSync(directory).filter((name) => !name.startsWith('lock'));
  const image = Object.fromEntries(
    names.map((name) => [name, readFileSync(join(directory, name))]),
  );
  const copy = new SimulatedDisk({ image });
  const { usedBytes } = copy;
  await (await openFileStore(copy, SMALL)).close();
  return { usedBytes, bytesRead: copy.bytesRead };
}

describe('under endless traffic', () => {
  campaign(
    'with numbered ids, disk use, memory and the work to open level off in rounds of %i',
    { short: 3_000, long: 10_000 },
    async (perRound) => {
      const directory = temporaryDirectory();
      const { system, store, counters } = await boot(realDisk(directory) as any, { tuning: SMALL });
      const alice = system.entity(Account, 'alice');
      const deposit = (seq: number) => alice.ask('deposit', 1, { id: { sender: 'client', seq } });
      const readAtOpen: number[] = [];
      const disk: number[] = [];
      const memory: number[] = [];
      for (const round of range(10)) {
        for (let seq = round * perRound; seq < (round + 1) * perRound; seq += 250) {
          await Promise.all(range(250).map((i) => deposit(seq + i + 1)));
        }
        await store.idle();
        const { usedBytes, bytesRead } = await openCopyOf(directory);
        disk.push(usedBytes);
        readAtOpen.push(bytesRead);
        memory.push(memoryInUse());
      }
      expect(Math.max(...disk)).toBeLessThan(counters.bytesWritten / 4);
      for (const bytes of [disk, readAtOpen]) {
        expect(Math.min(...bytes.slice(-3))).toBeLessThan(1.5 * Math.max(...bytes.slice(0, 3)));
      }
      expect(Math.min(...memory.slice(-3)) - Math.max(...memory.slice(0, 3))).toBeLessThan(2 ** 20);

      expect(await alice.outcome({ sender: 'client', seq: 1 })).toEqual({ status: 'expired' });
      await expect(deposit(1)).rejects.toMatchObject({ code: 'OUTCOME_EXPIRED' });
      await alice.send('deposit', 1, { id: { sender: 'client', seq: 1 } });
      expect(await deposit(10 * perRound - 1000)).toBe(10 * perRound - 1000);
      expect(await deposit(10 * perRound + 1)).toBe(10 * perRound + 1);
    },
  );

  it('a string id is forgotten after its retention, and absence is certain only since then', async () => {
    const { system } = await boot(undefined, { tuning: TINY, store: { idRetentionMs: 20 } });
    const alice = system.entity(Account, 'alice');
    const sentAt = Date.now();
    await alice.ask('deposit', 1, { id: 'old' });
    let outcome = await alice.outcome('old');
    for (let i = 0; outcome.status === 'done' && i < 5000; i++) {
      await alice.ask('deposit', 1, { id: `new-${i}` });
      outcome = await alice.outcome('old');
    }
    expect(outcome.status).toBe('absent');
    expect(outcome.since).toBeGreaterThanOrEqual(sentAt);
  });
});
