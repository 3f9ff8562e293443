import { describe, it } from 'vitest';
import { upTo } from '../../support/system.ts';
import { isByReference, onEveryPlacement, partiesTo } from './placements.ts';
import actors from './room.actors.js';

onEveryPlacement(
  actors,
  ({ placement, shared }) => {
    const isLane = placement.mailbox === 'waitFree';
    const roomFor = (capacity: number) => (isLane ? { laneBytes: 128 } : { capacity });

    // A lane does not limit a sender on another node: see "Differences between placements".
    const senders = partiesTo(placement).filter(({ onNode }) => !(onNode && isLane));

    describe.each(senders)('sent to from $name', (at) => {
      async function start(capacity = 3) {
        const { spawn } = shared();
        const spawnTarget = () => spawn('Target', { mailbox: roomFor(capacity) });
        const [sender, target] = await Promise.all([spawn('Sender', { at }), spawnTarget()]);
        return { sender, target, spawnTarget };
      }

      it('refuses a tell when full, has send and ask wait in order, and loses nothing', async ({
        expect,
      }) => {
        const { sender, target, spawnTarget } = await start();
        const run = await sender.ask('overfill', { target, neighbour: await spawnTarget() });
        const { told, refusal, overtaker, passed, taken } = run;
        expect(refusal).toMatchObject({ name: 'MailboxFullError', code: 'MAILBOX_FULL' });
        expect(refusal.message).toContain('ref.send');
        // The message in hand may still hold its room.
        if (!isLane) expect([2, 3]).toContain(told);
        if (!isLane) expect(refusal.message).toContain('has 3 unhandled messages');
        expect(passed).toBe('past the full one');
        expect(overtaker.code).toBe('MAILBOX_FULL');
        expect(taken).toEqual(upTo(told + 20));
      });

      it('holds up a loop that awaits each send', async ({ expect }) => {
        const { sender, target, spawnTarget } = await start(2);
        const count = 16;
        const run = await sender.ask('sendToHeld', { target, pacer: await spawnTarget(), count });
        // A node's main thread has room of its own for what it passes on.
        expect(run.sentWhileHeld).toBeLessThanOrEqual(isLane ? 8 : 4);
        expect(run.taken).toEqual(upTo(count));
      });

      it('withdraws on a timeout or abort only what is not yet enqueued', async ({ expect }) => {
        const { spawn } = shared();
        const mailbox = isLane ? { laneBytes: 256 } : { capacity: 3 };
        const [sender, target] = await Promise.all([
          spawn('Sender', { at }),
          spawn('Target', { mailbox }),
        ]);
        const { enqueued, waiting, taken } = await sender.ask('giveUp', target);
        const aborted = { code: 'ABORTED', cause: 'why' };
        const timedOut = { code: 'ASK_TIMEOUT', message: expect.stringContaining('defer') };
        expect(enqueued).toMatchObject(
          [timedOut, aborted].map((error) => ({ ...error, delivery: 'unknown' })),
        );
        expect(waiting).toMatchObject(
          [{ code: 'SEND_TIMEOUT' }, { code: 'ASK_TIMEOUT' }, aborted, aborted, aborted].map(
            (error) => ({ ...error, delivery: 'not-sent' }),
          ),
        );
        expect(taken).toEqual(['timed out', 'aborted', ...upTo(20), 'patient']);
      });

      // A distributed queue gives room back by a message of its own, which may follow the reply.
      it.skipIf(placement.mailbox === 'distributed')(
        'has room again once an ask has its reply',
        async ({ expect }) => {
          const { sender, target } = await start(1);
          const count =
            placement.mailbox === 'recoverable' || placement.onNode || at.onNode ? 10 : 300;
          expect(await sender.ask('tellAfterEachReply', { target, count })).toEqual(upTo(count));
        },
      );

      it('fixes a payload when it is sent, though it has to wait', async ({ expect }) => {
        const { sender, target } = await start(1);
        expect(await sender.ask('reusePayload', target)).toEqual(
          upTo(10).map((n) => ({ n: isByReference(placement, at) ? 9 : n })),
        );
      });
    });

    it('gets DEADLOCK when it awaits room in its own mailbox', async ({ expect }) => {
      const target = await shared().spawn('Target', { mailbox: roomFor(3) });
      const outcome = await target.ask('floodSelf').catch(({ code }: any) => code);
      // A stored turn's sends to itself never wait.
      expect(outcome).toBe(placement.mailbox === 'recoverable' ? undefined : 'DEADLOCK');
    });
  },
  { concurrent: true },
);
