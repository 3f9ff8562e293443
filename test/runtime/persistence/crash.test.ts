import { defineActor } from 'postlane';
import { describe, expect, it } from 'vitest';
import { campaign } from '../../support/campaign.ts';
import { mutant } from '../../support/mutant.ts';
import { seeded } from '../../support/random.ts';
import { SimulatedDisk, TINY } from '../../support/simulated-disk.ts';
import { boot, joined, range, spin } from './systems.ts';
import { audit, TELLERS, Teller, transfer, WorkerTeller } from './transfers.js';

const FEWEST_TRANSFERS = 8;
const MOST_TRANSFERS = 200;

interface Crash {
  disk: SimulatedDisk;
  acknowledged: number[];
}

async function open(disk: SimulatedDisk, options: any = {}, definition: any = Teller) {
  const booted = await boot(disk, { tuning: TINY, actors: [definition], ...options });
  return { ...booted, tellers: TELLERS.map((key) => booted.system.entity(definition, key)) };
}

/** Runs transfers, and returns what a power cut at each step of the disk would have left. */
async function record({ cleans = false, ...options }: any = {}, definition: any = Teller) {
  const disk = new SimulatedDisk({ seed: 7 });
  const acknowledged = TELLERS.map(() => 0);
  const crashes: Crash[] = [];
  let isCleaned = false;
  let booted: any;
  disk.onStep = (operation) => {
    isCleaned ||= operation === 'remove' && booted?.counters.valuesMoved > 0;
    crashes.push({ disk: disk.afterPowerLoss(), acknowledged: [...acknowledged] });
  };
  booted = await open(disk, options, definition);
  const { system, tellers } = booted;
  const last = () => (cleans && !isCleaned ? MOST_TRANSFERS : FEWEST_TRANSFERS);
  const acknowledge = (index: number, seq: number) => {
    acknowledged[index] = Math.max(acknowledged[index], seq);
  };
  const Witness = defineActor({
    name: 'Witness',
    on: { note: ({ address, seq }: any) => acknowledge(TELLERS.indexOf(address.at(-1)), seq) },
  });
  const witness = await system.spawn(Witness);
  const client = async (index: number) => {
    for (let seq = 1; seq <= last(); seq += 2) {
      const pair = [seq, seq + 1].map((each) =>
        transfer(tellers, index, each, each % 4 === 0 ? witness : undefined).then(() =>
          acknowledge(index, each),
        ),
      );
      // An actor that is never written again pins its segment, until cleaning moves it.
      if (index === 0)
        system.entity(definition, `cold-${seq}`).tell('credit', { amount: 0, number: 1 });
      await Promise.all(pair);
    }
  };
  await Promise.all(range(TELLERS.length).map(client));
  await system.shutdown();
  return { crashes, isCleaned };
}

async function faultsAfter({ disk, acknowledged }: Crash, options?: any) {
  const { system, tellers } = await open(disk, options);
  const { faults } = await audit(tellers, acknowledged);
  await system.shutdown();
  return faults;
}

describe('a worker that dies in the midst of transfers', () => {
  campaign(
    'loses and repeats nothing, wherever it had got to (deaths: %i)',
    { short: 1, long: 4 },
    async (count) => {
      const { create, Plain, WorkerTeller } = await joined();
      const { system, tellers, events } = await open(new SimulatedDisk(), { create }, WorkerTeller);
      const deaths = () => events.filter(({ type }) => type === 'worker-died').length;
      const acknowledged = TELLERS.map(() => 0);
      let isOver = false;
      const client = async (index: number) => {
        for (let seq = 1; !isOver; seq += 8) {
          await Promise.all(range(8).map((i) => transfer(tellers, index, seq + i)));
          acknowledged[index] = seq + 7;
        }
      };
      const clients = Promise.all(range(TELLERS.length).map(client));
      const random = seeded(3);
      for (const death of range(count)) {
        const assassin = await system.spawn(Plain, { place: 'worker' });
        const before = acknowledged[0];
        await expect.poll(() => acknowledged[0]).toBeGreaterThan(before + 8);
        await spin(random() * 20);
        assassin.tell('exit');
        await expect.poll(deaths).toBe(death + 1);
      }
      isOver = true;
      await clients;
      expect(await audit(tellers, acknowledged)).toEqual({ faults: [], applied: acknowledged });
    },
  );
});

describe('a power cut', () => {
  campaign(
    'at one step in %i, and again in the recovery or after more work, loses and repeats nothing',
    { short: 7, long: 1 },
    async (stride) => {
      const { crashes, isCleaned } = await record({ cleans: true });
      expect(isCleaned).toBe(true);
      const random = seeded(11);
      for (const [step, { disk, acknowledged }] of crashes.entries()) {
        if (step % stride !== 0) continue;
        const later: Crash[] = [];
        const known = [...acknowledged];
        disk.onStep = () => later.push({ disk: disk.afterPowerLoss(), acknowledged: [...known] });
        const { system, tellers } = await open(disk);
        const { faults, applied } = await audit(tellers, acknowledged);
        expect(faults, `step ${step}`).toEqual([]);
        known.splice(0, known.length, ...applied);
        // A client that does not know how far it got repeats itself, and goes on.
        const index = step % TELLERS.length;
        const seqs = [applied[index], applied[index] + 1].filter((seq) => seq > 0 && seq % 4 !== 0);
        await Promise.all(seqs.map((seq) => transfer(tellers, index, seq)));
        known[index] = Math.max(known[index], ...seqs);
        await system.shutdown();
        const second = later[Math.floor(random() * later.length)];
        expect(await faultsAfter(second), `step ${step}, then another`).toEqual([]);
      }
    },
  );

  campaign(
    'at one step in %i loses and repeats nothing of actors on a worker',
    { short: 20, long: 5 },
    async (stride) => {
      const { crashes } = await record({}, WorkerTeller);
      for (const { disk, acknowledged } of crashes.filter((_, step) => step % stride === 0)) {
        const { system, tellers } = await open(disk, { workers: 0 }, WorkerTeller);
        expect((await audit(tellers, acknowledged)).faults).toEqual([]);
        await system.shutdown();
      }
    },
  );

  it.each([
    {
      gate: 'replies',
      file: 'runtime/persistence/coordinator/output-gate.js',
      find: 'this.held.push(held)',
      replace: 'pass(held)',
    },
    {
      gate: 'sends to other mailboxes',
      file: 'runtime/persistence/host/after-commit.js',
      find: 'client.coordinator.settle(activationId, undefined)',
      replace: 'undefined',
    },
  ])('loses what was acknowledged once the output gate for $gate is removed', async (fault) => {
    const { createSystem } = await mutant(fault).load('runtime/index.js');
    const { crashes } = await record({ create: createSystem });
    let faults: string[] = [];
    for (const crash of crashes) if (faults.length === 0) faults = await faultsAfter(crash);
    expect(faults.join()).toMatch(/was lost/);
  });

  campaign(
    'at one step in %i takes a buffered store back to one moment, no earlier than the last sync',
    { short: 3, long: 1 },
    async (stride) => {
      const disk = new SimulatedDisk({ seed: 3 });
      const synced = TELLERS.map(() => 0);
      const crashes: Crash[] = [];
      const { system, tellers } = await open(disk, {
        store: { durability: 'buffered', maxUnsyncedTurns: 8 },
      });
      let answered = 0;
      const lost: number[] = [];
      const answeredAt: number[] = [];
      disk.onStep = () => {
        crashes.push({ disk: disk.afterPowerLoss(), acknowledged: [...synced] });
        answeredAt.push(answered);
      };
      for (let seq = 1; seq <= 12; seq++) {
        for (const index of TELLERS.keys()) {
          await transfer(tellers, index, seq);
          answered++;
        }
        if (seq % 6 === 0) await system.sync().then(() => synced.fill(seq));
      }
      await system.shutdown();
      for (const [step, crash] of crashes.entries()) {
        if (step % stride !== 0) continue;
        const reopened = await open(crash.disk);
        const { faults, applied } = await audit(reopened.tellers, crash.acknowledged);
        expect(faults).toEqual([]);
        lost.push(answeredAt[step] - applied.reduce((sum: number, each: number) => sum + each));
        await reopened.system.shutdown();
      }
      expect(Math.max(...lost)).toBeGreaterThan(0);
      expect(Math.max(...lost)).toBeLessThanOrEqual(8);
    },
  );
});
