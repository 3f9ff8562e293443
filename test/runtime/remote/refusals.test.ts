import { distributed, inMemory } from 'postlane';
import { describe, expect, it, onTestFinished } from 'vitest';
import * as kinds from '../../../dist/runtime/remote/wire-format.js';
import { Decoder, Encoder } from '../../../dist/transports/codec/index.js';
import { openNetwork } from '../../../dist/transports/websocket/index.js';
import { mutant } from '../../support/mutant.ts';
import { seeded } from '../../support/random.ts';
import { Agent, actors, failureOf, Gate, Log, on, secret, startNode } from './nodes.ts';

/** A locator as a peer sees it, which is encoded as a ref. */
class Raw {
  constructor(fields: object) {
    Object.assign(this, fields);
  }
}
const extension = {
  toWire: (value: object) => ({ ...value }),
  fromWire: (wire: any) => new Raw(wire),
};
const encoder = new Encoder({ extension, maxDepth: 1024 });
const decoder = new Decoder({ extension });

function record(kind: number, channel: number, ticket: number | undefined, ...values: unknown[]) {
  const header = Buffer.alloc(ticket === undefined ? kinds.HEADER_BYTES : kinds.LONG_HEADER_BYTES);
  header[0] = kind;
  header.writeUInt32LE(channel, kinds.CHANNEL);
  if (ticket !== undefined) header.writeDoubleLE(ticket, kinds.TICKET);
  return Buffer.concat([header, ...values.map((value) => encoder.encode(value, 'value'))]);
}
const open = (locator: object) => record(kinds.OPEN, 1, undefined, { ...locator });
const tell = (name: string, payload?: unknown) => record(kinds.TELL, 1, undefined, name, payload);
const command = (value: unknown) => record(kinds.COMMAND, 1, undefined, value);
const call = (name: string, argument: unknown) => record(kinds.CALL, 0, 1, name, argument);
const queue = (message: object) => record(kinds.CALL, 0, 0, 'queue', { message });
const lookup = (name: string) => call('lookup', { definition: 'Log', name });

/** A peer that knows the secret, and writes whatever records it is given. */
async function rogueOf(node: { url: string }) {
  let heard: (bytes: Buffer | undefined) => void = () => {};
  const network = await openNetwork(
    { name: 'rogue', secret, minRedialMs: 1 },
    {
      session: () => ({
        up() {},
        drain() {},
        receive: ({ bytes }: any, at: number, length: number) =>
          heard(Buffer.from(bytes.subarray(at, at + length))),
        down: () => heard(undefined),
      }),
      refused() {},
    },
  );
  onTestFinished(() => network.close({ timeoutMs: 0 }));
  await network.connect(node.url);
  /** Resolves to the first record that `isWanted`, or to `undefined` if the session ends. */
  const say = (records: Uint8Array[], isWanted: (bytes: Buffer) => boolean = () => false) =>
    new Promise<Buffer | undefined>((resolve) => {
      heard = (bytes) => (bytes === undefined || isWanted(bytes)) && resolve(bytes);
      const link = network.link('a');
      for (const bytes of records) {
        const offset = link.reserve(bytes.length);
        link.memory.bytes.set(bytes, offset);
        link.publish(bytes.length);
      }
    });
  const find = async (name: string): Promise<any> => {
    const reply = (await say([lookup(name)], (bytes) => bytes[0] === kinds.REPLY)) as Buffer;
    return decoder.decode(reply.subarray(kinds.LONG_HEADER_BYTES));
  };
  return { say, find };
}

const nested = (depth: number): unknown => (depth === 0 ? 0 : [nested(depth - 1)]);

describe('a peer that breaks the rules', () => {
  it('is cut off with a logged reason, while the node keeps serving', async () => {
    const [a, b] = await Promise.all([startNode('a'), startNode('b')]);
    await b.connect(a.url);
    const gate = await a.spawn(Gate);
    const small = await a.spawn(Log, { name: 'small', mailbox: inMemory({ capacity: 2 }) });
    small.tell('block', gate);
    await a.spawn(Log, { name: 'pulls', mailbox: distributed() });
    const served = await b.spawn(Log, on('a', { name: 'log' }));
    const rogue = await rogueOf(a);
    const [log, full] = [await rogue.find('log'), await rogue.find('small')];
    const pulls = await rogue.find('pulls');
    const lane = { queue: `${pulls.home.system}#${pulls.id}`, producer: 'p' };

    const cases: [RegExp, ...Uint8Array[]][] = [
      [/shorter than its header/, new Uint8Array(3)],
      [/kind 99/, record(99, 1, undefined)],
      [/Channel 1 is not open/, tell('add', 1)],
      [/opened twice/, open(log), open(log)],
      [/not as long as its contents/, open(log), Buffer.concat([tell('add', 1), Buffer.of(0)])],
      [/256/, open(log), tell('add', nested(300))],
      [/without credit/, open(full), tell('add'), tell('add'), tell('add')],
      [/seal that this node did not make/, open({ ...full, capacity: 1000 })],
      [/seal that this node did not make/, open({ ...log, id: full.id })],
      [/lacks its seal/, open({ ...log, seal: undefined })],
      [/seal/, open(log), tell('add', [new Raw({ ...log, thread: 99 })])],
      [/bad 'id'/, open(log), tell('add', new Raw({ ...log, id: 0 }))],
      [/url must be/, open(log), tell('add', new Raw({ ...log, home: { url: 'file:///' } }))],
      [/lacks its kind/, open(log), tell('add', new Raw({}))],
      [/plan/, open(log), tell('add', new Raw({ ...pulls, plan: '{}' }))],
      [/on another node/, open({ kind: 'x', address: 'x', home: { node: 'b' } })],
      [/type must be/, open(log), command({ type: 'format' })],
      [/child must be an actor ref/, open(log), command({ type: 'escalate', child: {} })],
      [/unknown option 'module'/, call('spawn', { definition: 'Log', module: './actors.js' })],
      [/not served here/, record(kinds.CALL, 0, 0, 'constructor', {})],
      [/unknown reason/, record(kinds.ENDED, 1, undefined, 'bored')],
      [/message of kind/, queue({ kind: 'erase' })],
      [
        /bounds/,
        queue({ kind: 'join', ...lane, run: 'r', first: 0 }),
        queue({ kind: 'operate', ...lane, operations: [1, 2 ** 30, 7, 0] }),
      ],
    ];
    for (const [reason, ...records] of cases) {
      a.logs.length = 0;
      expect(await rogue.say(records)).toBeUndefined();
      const logged = { node: 'rogue', reason: 'malformed', detail: expect.stringMatching(reason) };
      expect(a.logs).toContainEqual(expect.objectContaining(logged));
      expect(await served.ask('items')).toEqual([]);
    }
    expect(b.seen('peer-down')).toEqual([]);
    gate.tell('open');
  });

  it('is cut off for a bad answer to any thread, whose asks then fail', async () => {
    const a = await startNode('a');
    const rogue = await rogueOf(a);
    const keeper = await a.spawn(Log, { name: 'log' });
    const ref = new Raw({ kind: 'inMemory', address: 'x', home: { node: 'rogue' } });
    const log = await rogue.find('log');
    await rogue.say([open(log), tell('add', ref)], (bytes) => bytes[0] === kinds.CREDIT);
    const [remote] = await keeper.ask('items');
    const lies = [
      (ask: Buffer) => Buffer.concat([Buffer.of(kinds.REPLY), ask.subarray(1, 17), Buffer.of(255)]),
      (ask: Buffer) =>
        Buffer.concat([Buffer.of(kinds.CREDIT), ask.subarray(1, 9), Buffer.alloc(8, 9)]),
    ];
    for (const place of ['here', 'worker']) {
      const agent = await a.spawn(Agent, { place });
      for (const lie of lies) {
        const asked = rogue.say([], (bytes) => bytes[0] === kinds.ASK);
        const failure = failureOf(agent.ask('relay', { ref: remote, name: 'x' }));
        expect(await rogue.say([lie((await asked) as Buffer)])).toBeUndefined();
        expect((await failure).message).toMatch(/sent bad data/);
      }
    }
    expect(a.seen('worker-died')).toEqual([]);
  });

  it('would reach an actor it was never told of, without the seal', {
    tags: ['long'],
  }, async () => {
    const { load } = mutant({
      file: 'runtime/remote/ref-serializer.js',
      find: 'seal !== this.sign(plain)',
      replace: 'false',
    });
    const { createSystem } = await load('runtime/index.js');
    const node = { name: 'a', secret, listen: { port: 0 } };
    const a = await createSystem({ logger: false, actors, node });
    onTestFinished(() => a.shutdown());
    await a.spawn(Log, { name: 'log' });
    const hidden = await a.spawn(Log, { place: 'worker' });
    const rogue = await rogueOf(a);
    const log = await rogue.find('log');
    const forged = open({ ...log, id: log.id + 1, thread: 1 });
    await rogue.say([forged, tell('add', 'forged')], (bytes) => bytes[0] === kinds.CREDIT);
    expect(await hidden.ask('items')).toEqual(['forged']);
  });
});

describe('seeded fuzzing of records', () => {
  it('yields only refusals in our own words, and the node keeps serving', {
    tags: ['long'],
  }, async () => {
    const a = await startNode('a');
    const served = await a.spawn(Log, { name: 'served' });
    await a.spawn(Log, { name: 'log' });
    await a.spawn(Log, { name: 'pulls', mailbox: distributed() });
    const rogue = await rogueOf(a);
    const [log, pulls] = [await rogue.find('log'), await rogue.find('pulls')];
    // With no address in them, no mutation can have the node dial one.
    const foreign = { ...log, home: { system: 's', node: 'z' } };
    const child = { kind: 'child', address: 'c', home: { node: 'a' }, token: 't' };
    const request = {
      definition: 'Gate',
      args: undefined,
      mailbox: { kind: 'inMemory', capacity: 5 },
    };
    const lane = { queue: `${pulls.home.system}#${pulls.id}`, producer: 'p' };
    const samples = [
      tell('add', { n: 1.5, list: ['text', new Map([[1n, new Date(0)]])] }),
      tell('add', [new Raw(foreign), new Raw(child)]),
      record(kinds.ASK, 1, 2, 'echo', new Error('x')),
      record(kinds.SEND, 1, 2, 'add', 1, { sender: 's', seq: 1 }),
      record(kinds.OPEN, 2, undefined, child),
      record(kinds.WATCH, 1, undefined),
      record(kinds.CLOSE, 1, undefined),
      record(kinds.LEAVE, 0, undefined),
      record(kinds.REPLY, 0, 2, 'reply'),
      record(kinds.CREDIT, 1, 0),
      record(kinds.ENDED, 1, undefined, 'stopped'),
      command({ type: 'child-restarted', child: new Raw(foreign), error: 1 }),
      record(kinds.CALL, 0, 2, 'spawn', { ...request, name: undefined }),
      record(kinds.CALL, 0, 2, 'outcome', { ref: new Raw(child), id: 'x' }),
      queue({ kind: 'join', ...lane, run: 'r', first: 0 }),
      queue({ kind: 'operate', ...lane, operations: [0, 0, 0, 0] }),
    ];
    const random = seeded(55);
    const below = (limit: number) => Math.floor(random() * limit);
    const mutate = (sample: Buffer): Buffer => {
      const bytes = Buffer.from(
        random() < 0.1 ? sample.subarray(0, 1 + below(sample.length)) : sample,
      );
      for (let edits = below(3); edits > 0; edits--) bytes[below(bytes.length)] = below(256);
      return bytes;
    };
    const last = record(kinds.CALL, 0, 777, 'lookup', { definition: 'Log', name: 'none' });
    const isLast = (bytes: Buffer) => bytes[0] === kinds.REPLY && bytes.readDoubleLE(9) === 777;
    let survived = 0;
    for (let round = 0; round < 250; round++) {
      const mutants = [0, 1].map(() => mutate(samples[below(samples.length)]));
      const afresh = record(kinds.LEAVE, 0, undefined);
      if (await rogue.say([afresh, open(log), ...mutants, last], isLast)) survived++;
    }
    const details = a.logs.flatMap(({ detail }: any) => detail ?? []);
    expect(details.length).toBeGreaterThan(75);
    expect(survived).toBeGreaterThan(25);
    const engineErrors =
      /Cannot read|is not a function|is not iterable|outside the bounds|stack size/;
    expect(details.filter((detail: string) => engineErrors.test(detail))).toEqual([]);
    expect(await served.ask('items')).toEqual([]);
  });
});
