import { expect, it } from 'vitest';
import actors from './errors.actors.js';
import { onEveryPlacement } from './placements.ts';

const failureOf = (work: Promise<unknown>): Promise<any> => work.catch((error) => error);

async function placeOrder(ref: any, ...message: unknown[]) {
  await ref.ask(...message);
}

onEveryPlacement(actors, ({ placement, shared, fresh }) => {
  it('shows where an error was thrown, and each function that awaited it', async () => {
    const { spawn } = shared();
    const [first, second] = await Promise.all([spawn('Thrower'), spawn('Thrower')]);
    const error = await failureOf(placeOrder(first, 'passOn', second));
    expect(error).toBeInstanceOf(RangeError);
    expect(error.stack).toMatch(/\bjam\b.*\bpassOn\b.*\bplaceOrder\b/s);
  });

  it('shows who asked in a timeout', async () => {
    const ref = await shared().spawn('Thrower');
    const error = await failureOf(placeOrder(ref, 'never', undefined, { timeoutMs: 1 }));
    expect(error).toMatchObject({
      code: 'ASK_TIMEOUT',
      stack: expect.stringMatching('placeOrder'),
    });
    await failureOf(ref.stop({ timeoutMs: 1 }));
  });

  it('keeps what can be copied of an error’s cause and members', async () => {
    const error = await failureOf((await shared().spawn('Thrower')).ask('wrap'));
    expect(error).toBeInstanceOf(AggregateError);
    expect(error.errors[1]).toBe(7);
    for (const inner of [error.cause, error.errors[0]]) {
      expect(inner).toBeInstanceOf(TypeError);
      expect([inner.message, inner.cause.status, inner.response.status]).toEqual([
        'inner',
        418,
        418,
      ]);
    }
  });

  // A stored actor's turn runs again instead.
  it.runIf(placement.onWorker && placement.mailbox !== 'recoverable')(
    'gives WORKER_DIED the uncaught error as its cause',
    async () => {
      const { spawn } = await fresh();
      const error = await failureOf((await spawn('Thrower')).ask('die'));
      expect(error).toMatchObject({ code: 'WORKER_DIED', cause: { message: 'uncaught' } });
    },
  );
});
