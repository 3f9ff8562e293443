import { defineActor } from 'postlane';
import { expect, it, onTestFinished } from 'vitest';
import { Scheduler } from '../../dist/runtime/actor/scheduler.js';
import { testSystem } from '../support/system.ts';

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

it('children start depth first, and a line of them without end starves nobody', async () => {
  const { system } = await testSystem();
  const started: string[] = [];
  const Tree: any = defineActor({
    name: 'Tree',
    state: (path: string) => path,
    started() {
      started.push(this.state);
      if (this.state.length < 12)
        for (const side of 'lr') this.spawn(Tree, { args: this.state + side });
    },
    on: {},
  });
  await system.spawn(Tree, { args: '' });
  await expect.poll(() => started.length).toBe(2 ** 13 - 1);
  // Breadth first, no leaf would start before all the others had.
  expect(started.findIndex((path) => path.length === 12)).toBeLessThan(2 ** 12 - 1);

  let growing = true;
  const Line: any = defineActor({
    name: 'Line',
    started() {
      if (growing) this.spawn(Line);
    },
    on: { halt: () => (growing = false) },
  });
  const line: any = await system.spawn(Line);
  expect(await line.ask('halt')).toBe(false);
});
