import { randomUUID } from 'node:crypto';
import { it } from 'vitest';
import actors from './deadlock.actors.js';
import { openNotes } from './notes.js';
import { onEveryPlacement, placements } from './placements.ts';

const [here] = placements;

onEveryPlacement(
  actors,
  ({ placement, shared }) => {
    const room = ({ mailbox }: typeof placement) =>
      mailbox === 'waitFree' ? { laneBytes: 512 } : { capacity: 2 };

    it('tells actors that wait for each other for ever, and lets a send to a slow one wait', async ({
      expect,
      onTestFinished,
    }) => {
      const { spawn } = shared();
      const notes = openNotes(onTestFinished);
      const start = (at = placement) => spawn('Sender', { at, args: notes.id, mailbox: room(at) });
      const [first, second, third, fourth] = await Promise.all([
        start(),
        start(here),
        start(),
        start(here),
      ]);
      const [patient, slow] = await Promise.all([start(here), start()]);
      const [flooder, asker] = await Promise.all([start(here), start()]);
      slow.tell('hang');
      patient.tell('flood', { to: slow, label: 'patient' });
      first.tell('flood', { to: second, label: 'sends' });
      second.tell('flood', { to: first, label: 'sends' });
      third.tell('askWithoutLimit', { to: fourth, label: 'asks' });
      fourth.tell('askWithoutLimit', { to: third, label: 'asks' });
      asker.tell('askWithoutLimit', { to: flooder, label: 'mixed' });
      flooder.tell('flood', { to: asker, label: 'mixed' });

      const errorOf = (label: string) =>
        notes.read().find((note) => note.label === label && note.code);
      await expect.poll(() => errorOf('asks')?.code).toBe('DEADLOCK');
      for (const { address } of [third, fourth]) expect(errorOf('asks').message).toContain(address);
      await expect.poll(() => errorOf('mixed')?.code).toBe('DEADLOCK');
      // A stored turn's sends to an ordinary actor do not wait: they leave after its commit.
      if (placement.mailbox !== 'recoverable') {
        await expect.poll(() => errorOf('sends')?.code).toBe('DEADLOCK');
        for (const { address } of [first, second])
          expect(errorOf('sends').message).toContain(address);
      }
      expect(notes.read().filter(({ label, code }) => label === 'patient' && code)).toEqual([]);
      await Promise.allSettled([patient, slow].map((ref) => ref.stop({ timeoutMs: 1 })));
    });

    // The caller's thread decides this, whatever the mailbox.
    if (placement !== here) return;

    it('leaves alone a cycle that a signal or Promise.any can end', async ({
      expect,
      onTestFinished,
    }) => {
      const { spawn } = shared();
      const notes = openNotes(onTestFinished);
      const name = randomUUID();
      const pair = () => Promise.all([0, 1].map(() => spawn('Sender', { args: notes.id })));
      const labelled = (wanted: string) => notes.read().filter(({ label }) => label === wanted);
      for (const label of ['signal', 'any']) {
        const [first, second] = await pair();
        first.tell('askUntil', { to: second, label, name });
        second.tell('askWithoutLimit', { to: first, label: 'other' });
      }
      // This cycle begins last, so the others have been looked at when it is found.
      const [first, second] = await pair();
      first.tell('askWithoutLimit', { to: second, label: 'own', withSignal: true });
      second.tell('askWithoutLimit', { to: first, label: 'own', withSignal: true });
      await expect.poll(() => labelled('own').map(({ code }) => code)).toContain('DEADLOCK');

      const channel = new BroadcastChannel(name);
      channel.postMessage('');
      channel.close();
      await expect
        .poll(() => ['signal', 'any', 'other'].flatMap(labelled).map(({ code }) => code))
        .toEqual(['ABORTED', undefined, undefined, undefined]);
    });
  },
  { concurrent: true },
);
