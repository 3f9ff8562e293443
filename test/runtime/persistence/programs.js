// Whole programs for tests that kill or starve a real process: node programs.js NAME DIRECTORY …
import { writeSync } from 'node:fs';
import { createSystem, defineActor, fileStore } from 'postlane';
import { audit, TELLERS, Teller, transfer, WorkerTeller } from './transfers.js';

const [name, directory, argument] = process.argv.slice(2);
const say = (value) => writeSync(1, `${JSON.stringify(value)}\n`);
const open = (actors, workers = 0) =>
  createSystem({ store: fileStore(directory), actors, workers, logger: false });

/** Audits what the last process left, then transfers until it is killed. */
async function transfers() {
  const { acknowledged, workers } = JSON.parse(argument);
  const definition = workers ? WorkerTeller : Teller;
  const system = await open([definition], workers);
  const tellers = TELLERS.map((key) => system.entity(definition, key));
  say({ opened: true });
  const { faults, applied } = await audit(tellers, acknowledged);
  say({ faults });
  for (const index of tellers.keys()) {
    let next = Math.max(1, applied[index] - 2);
    const client = async () => {
      for (;;) {
        const seq = next++;
        await transfer(tellers, index, seq);
        say({ index, seq });
      }
    };
    for (let i = 0; i < 4; i++) client();
  }
}

/** Finishes only once the message that ends the process has been given up. */
async function poison() {
  const Fragile = defineActor({
    name: 'Fragile',
    state: () => [],
    supervise: { maxAttempts: 2 },
    on: {
      hold: () => argument === 'first' && new Promise(() => {}),
      work(item) {
        if (item === 'poison') process.kill(process.pid, 'SIGKILL');
        this.state.push(item);
      },
      read() {
        return this.state;
      },
    },
    readOnly: ['read'],
  });
  const system = await open([Fragile]);
  const refs = ['guilty', 'innocent'].map((key) => system.entity(Fragile, key));
  if (argument === 'first') {
    for (const ref of refs) ref.tell('hold');
    for (const item of [1, 'poison', 2]) refs[0].tell('work', item);
    for (const item of [3, 4]) refs[1].tell('work', item);
    await system.sync();
    process.exit(1);
  }
  const states = await Promise.all(refs.map((ref) => ref.ask('read')));
  const failures = [];
  for await (const { payload, error } of system.failures()) failures.push([payload, error.code]);
  say({ states, failures });
  await system.shutdown();
}

/** Takes that many messages of 64 KiB, which it cannot handle yet, and then drains them. */
async function backlog() {
  const { promise: opened, resolve: letIn } = withResolvers();
  const Sink = defineActor({
    name: 'Sink',
    state: () => ({ count: 0, bytes: 0 }),
    on: {
      hold: () => opened,
      take({ number, text }) {
        if (number === this.state.count) this.state.count++;
        this.state.bytes += text.length;
      },
      read() {
        return this.state;
      },
    },
    readOnly: ['read'],
  });
  const system = await open([Sink]);
  const sink = system.entity(Sink, 'sink');
  const text = 'x'.repeat(2 ** 16);
  let mostBytes = 0;
  const sampler = setInterval(() => {
    const { heapUsed, arrayBuffers } = process.memoryUsage();
    mostBytes = Math.max(mostBytes, heapUsed + arrayBuffers);
  }, 20);
  sink.tell('hold');
  for (let number = 0; number < Number(argument); ) {
    await Promise.all(
      Array.from({ length: 64 }, () => sink.send('take', { number: number++, text })),
    );
  }
  const read = sink.ask('read', undefined, { timeoutMs: Infinity });
  letIn();
  say({ ...(await read), mostBytes });
  clearInterval(sampler);
  await system.shutdown();
}

function withResolvers() {
  const result = {};
  result.promise = new Promise((resolve) => Object.assign(result, { resolve }));
  return result;
}

await { transfers, poison, backlog }[name]();
