import { expect, it, onTestFinished } from 'vitest';
import { Scheduler } from '../../dist/runtime/actor/scheduler.js';

it('a fault in the runtime itself is thrown as uncaught, and the other actors still run', async () => {
  const scheduler = new Scheduler();
  const fault = new Error('a fault');
  const uncaught = new Promise((resolve) => process.setUncaughtExceptionCaptureCallback(resolve));
  onTestFinished(() => process.setUncaughtExceptionCaptureCallback(null));
  scheduler.add({
    run() {
      throw fault;
    },
  });
  await new Promise((run) => scheduler.add({ run }));
  expect(await uncaught).toBe(fault);
});
