import { EventEmitter, on } from 'node:events';
import { createReadStream, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { createInterface } from 'node:readline';
import { Readable } from 'node:stream';
import { setImmediate as yieldToLoop } from 'node:timers/promises';
import { defineActor, fanIn, fanOut, fileStore } from 'postlane';
import { Subject } from 'rxjs';
import { describe, expect, it } from 'vitest';
import { temporaryDirectory } from '../../mailboxes/recoverable/directory.ts';
import { testSystem } from '../../support/system.ts';

const Echo = defineActor({ name: 'Echo', on: { echo: (item: unknown) => String(item) } });
const List = defineActor({
  name: 'List',
  state: () => [] as string[],
  on: {
    add(item: unknown) {
      this.state.push(String(item));
    },
    read() {
      return this.state;
    },
  },
});
const ITEMS = ['a', 'b', 'c'];

const linesOf = (input: Readable) => createInterface({ input });
const pushed = () => new Readable({ read() {} });
/** Emits from this very call on, as a pipe that already holds data may. */
const writeLines = (input: Readable) => {
  input.emit('data', `${ITEMS.join('\n')}\n`);
  input.emit('end');
};

/** Each gives a source, and what makes it emit, whether or not anybody listens. */
const HOT: Record<string, () => [source: any, emit: () => void]> = {
  readline() {
    const input = pushed();
    return [linesOf(input), () => writeLines(input)];
  },
  'a generator over readline'() {
    const input = pushed();
    const lines = linesOf(input);
    async function* wrapped() {
      yield* lines;
    }
    return [wrapped(), () => writeLines(input)];
  },
  'a Subject'() {
    const subject = new Subject();
    const emit = () => {
      for (const item of ITEMS) subject.next(item);
      subject.complete();
    };
    return [subject, emit];
  },
  'an emitter'() {
    const emitter = new EventEmitter();
    const emit = () => {
      for (const item of ITEMS) emitter.emit('item', item);
      emitter.emit('end');
    };
    const open = () => on(emitter, 'item', { close: ['end'] } as object);
    return [{ [Symbol.asyncIterator]: open }, emit];
  },
};

async function setUp() {
  const directory = temporaryDirectory();
  const { system } = await testSystem({ store: fileStore(join(directory, 'store')) });
  const pool = await system.pool(Echo, { place: 'here', size: 1 });
  const list = system.entity(List, 'list');
  const spread = (source: any) => fanOut(pool, 'echo', source, { ordered: true });
  const uses = {
    fanIn: (source: any) => fanIn(source, list, 'add'),
    fanOut: (source: any) => fanIn(spread(source), list, 'add'),
    'a job': (source: any) => fanIn(spread(source), list, 'add', { job: 'job' }),
    'a job of two stages': (source: any) =>
      fanIn(spread(spread(source)), list, 'add', { job: 'job' }),
  };
  return { system, directory, list, spread, uses };
}

describe.each(['fanIn', 'fanOut', 'a job', 'a job of two stages'] as const)('%s', (use) => {
  it.each(Object.keys(HOT))(
    'misses nothing that %s emits straight after the call',
    async (kind) => {
      const { list, uses } = await setUp();
      const [source, emit] = HOT[kind]();
      const done = uses[use](source);
      emit();
      await done;
      expect(await list.ask('read')).toEqual(ITEMS);
    },
  );

  it('rejects when the file is missing', async () => {
    const { directory, uses } = await setUp();
    const missing = () => createReadStream(join(directory, 'missing'));
    await expect(uses[use](missing())).rejects.toMatchObject({ code: 'ENOENT' });
    await expect(uses[use](linesOf(missing()))).rejects.toMatchObject({ code: 'ENOENT' });
  });
});

describe('results of fanOut that are read later', () => {
  const closed = (emitter: EventEmitter) => new Promise((done) => emitter.once('close', done));

  it('hold the lines of a file, or its error', async () => {
    const { directory, spread } = await setUp();
    writeFileSync(join(directory, 'items'), ITEMS.join('\n'));
    const lines = linesOf(createReadStream(join(directory, 'items')));
    const missing = createReadStream(join(directory, 'missing'));
    const [results, failing] = [spread(lines), spread(missing)];
    await Promise.all([closed(lines), closed(missing)]);
    expect(await Readable.from(results).toArray()).toEqual(ITEMS);
    await expect(Readable.from(failing).toArray()).rejects.toMatchObject({ code: 'ENOENT' });
  });

  it('hold what a flowing stream has', async () => {
    const { spread } = await setUp();
    const results = spread(Readable.from(ITEMS).resume());
    await yieldToLoop();
    expect(await Readable.from(results).toArray()).toEqual(ITEMS);
  });
});

it('a job with a target that is not recoverable takes nothing from its source', async () => {
  const { system, spread } = await setUp();
  const source = ITEMS.values();
  const run = fanIn(spread(source), await system.spawn(List), 'add', { job: 'job' });
  await expect(run).rejects.toMatchObject({ code: 'ID_UNSUPPORTED' });
  expect([...source]).toEqual(ITEMS);
});
