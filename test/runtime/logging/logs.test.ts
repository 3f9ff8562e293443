import { fork } from 'node:child_process';
import { once } from 'node:events';
import { text } from 'node:stream/consumers';
import { receiveMessageOnPort } from 'node:worker_threads';
import { pino, stdSerializers } from 'pino';
import { waitFree } from 'postlane';
import { filter, firstValueFrom, map } from 'rxjs';
import { describe, expect, it, onTestFinished, vi } from 'vitest';
import { runProgram, testSystem, upTo } from '../../support/system.ts';
import { Talker, uses } from './actors.js';

const program = new URL('program.js', import.meta.url);

function explode(): never {
  throw new Error('exploded');
}

function recorder(options: object = {}) {
  const lines: any[] = [];
  const write = (line: string) => lines.push(JSON.parse(line));
  return {
    lines,
    logger: pino({ timestamp: false, base: { app: 'shop' }, ...options }, { write }),
  };
}

describe('a worker’s log', () => {
  const serializers = {
    ...stdSerializers,
    err: (error: Error) => ({ is: error.constructor.name, isType: error instanceof TypeError }),
    user: (user: any) => ({ id: user.id }),
    bomb: explode,
  };
  const redact = ['password', 'account.password', '*.token', '*.*.token', 'req.headers.cookie'];

  it.each(
    Object.entries({
      'no options': {},
      'serializers and redaction': { serializers, redact, customLevels: { audit: 35 } },
      'keys, formatters and hooks': {
        messageKey: 'text',
        errorKey: 'failure',
        nestedKey: 'data',
        msgPrefix: '> ',
        mixin: (fields: object, level: number) => ({ mixed: [level, Object.keys(fields)] }),
        formatters: { level: (label: string) => ({ label }), log: (all: object) => ({ ...all }) },
        hooks: {
          logMethod(this: unknown, args: unknown[], method: any) {
            method.apply(this, typeof args[0] === 'string' ? [{ hooked: true }, ...args] : args);
          },
        },
      },
      'levels in falling order': { levelComparison: 'DESC', level: 'error' },
    }),
  )('has the main thread’s lines, with %s', async (_, options) => {
    const { lines, logger } = recorder(options);
    const { system } = await testSystem({ logger });
    const seen = [];
    for (const place of ['here', 'worker']) {
      const talker: any = await system.spawn(Talker, { place });
      const replies = [];
      talker.tell('fail');
      for (const name of Object.keys(uses)) replies.push(await talker.ask('use', name));
      const own = lines.splice(0).filter(({ actor }) => actor === talker.address);
      seen.push({ replies, lines: own.map(({ actor, worker, ...line }) => line) });
    }
    expect(seen[0].lines.length).toBeGreaterThan(20);
    expect(seen[1]).toEqual(seen[0]);
    if ('redact' in options) expect(JSON.stringify(seen)).not.toContain('secret');
  });

  it('reaches a logger that only resembles pino’s', async () => {
    const warn = vi.fn();
    const logger = { warn, isLevelEnabled: () => true, child: () => logger };
    const { system } = await testSystem({ logger });
    await ((await system.spawn(Talker, { place: 'worker' })) as any).ask('use', 'levels');
    expect(warn.mock.calls).toEqual([['warn']]);
  });

  it('follows a change of level at once, an ancestor’s too', async () => {
    const { lines, logger } = recorder({ level: 'silent' });
    const { system } = await testSystem({ logger: logger.child({}) });
    const talker: any = await system.spawn(Talker, { place: 'worker', mailbox: waitFree() });
    for (const level of ['silent', 'error', 'fatal']) {
      logger.level = level;
      expect((await talker.ask('use', 'levels'))[0]).toBe(level);
    }
    expect(lines.map(({ msg }) => msg)).toEqual(['error', 'fatal', 'fatal']);
  });

  it('drops what a blocked main thread cannot take, and says how much', {
    tags: ['long'],
  }, async () => {
    const { lines, logger } = recorder();
    const { system } = await testSystem({ logger });
    const talker: any = await system.spawn(Talker, { place: 'worker' });
    const channel = new BroadcastChannel('flooded');
    talker.tell('flood', { count: 30, done: channel.name });
    while (receiveMessageOnPort(channel as any) === undefined);
    channel.close();
    await expect.poll(() => lines.at(-1)?.dropped).toBeGreaterThan(0);
    expect(lines.length - 1 + lines.at(-1).dropped).toBe(30);
  });
});

describe('logging survives', () => {
  it('a serializer that throws, and keeps the message without its fields', async () => {
    const { lines, logger } = recorder({ serializers: { bomb: explode, err: explode } });
    const { system } = await testSystem({ logger });
    const talker: any = await system.spawn(Talker);
    talker.tell('fail');
    await talker.ask('use', 'throwing');
    expect(lines).toMatchObject(
      ['An actor threw', 'kept', 'kept by a child'].map((msg) => ({
        msg,
        logError: 'Error: exploded',
      })),
    );
    expect(JSON.stringify(lines)).not.toContain('secret');
  });

  it.each(
    Object.entries({
      'a destination that throws': pino({}, { write: explode }),
      'a logger without the standard levels': pino(
        { level: 'all', customLevels: { all: 1 }, useOnlyCustomLevels: true },
        { write() {} },
      ),
    }),
  )('%s', async (_, logger) => {
    const { system } = await testSystem({ logger });
    for (const place of ['here', 'worker']) {
      const talker: any = await system.spawn(Talker, { place });
      expect(await talker.ask('use', 'errors')).toBeUndefined();
    }
    // The runtime warns when a deadline is missed.
    await expect(system.shutdown({ timeoutMs: 0 })).resolves.toHaveProperty('unfinished');
  });

  it('subscribers that throw, and logs their errors', async () => {
    const { lines, logger } = recorder();
    const { system } = await testSystem({ logger });
    const errors = system.events.pipe(filter(({ type }) => type === 'error'));
    system.events.subscribe(explode);
    errors.subscribe({ next: async () => explode() });
    errors.pipe(map(explode)).subscribe();
    const heard = firstValueFrom(errors);
    ((await system.spawn(Talker)) as any).tell('fail');
    await heard;
    await expect.poll(() => lines.filter(({ msg }) => /subscriber/.test(msg)).length).toBe(3);
  });

  function start(mode: string) {
    const child = fork(program, [mode], { execArgv: [], silent: true });
    onTestFinished(() => void child.kill('SIGKILL'));
    return child;
  }

  it.each(['default', 'own stderr', 'own file'])(
    'closed outputs, with %s',
    { tags: ['long'] },
    async (mode) => {
      const child = start(mode);
      child.stdout!.destroy();
      child.stderr!.destroy();
      expect(await once(child, 'exit')).toEqual([0, null]);
    },
  );

  it('a reader that stops reading, within a limit', { tags: ['long'] }, async () => {
    const child = start('unread');
    const [backlog] = await once(child, 'message');
    child.send('go on');
    expect(backlog).toBeLessThan(18 * 2 ** 20);
    expect((await text(child.stderr!)).slice(-200)).toMatch(/"dropped":2\d/);
  });
});

it('loads neither pino nor rxjs for a program that uses neither', async () => {
  expect((await runProgram(program, ['quiet'])).stdout).toBe('[]\n');
});

it('adds no listener for each worker or system to the process’s outputs or the logger', async () => {
  const { logger } = recorder();
  const count = (emitter: any) =>
    emitter.eventNames().reduce((sum: number, name: any) => sum + emitter.listenerCount(name), 0);
  const counts = () => [process, process.stdout, process.stderr, logger].map(count);
  const before = counts();
  const systems = await Promise.all(upTo(2).map(() => testSystem({ logger: logger.child({}) })));
  await Promise.all(systems.map(({ system }) => system.pool(Talker)));
  expect(counts()).toEqual([...before.slice(0, 3), 1]);
  await Promise.all(systems.map(({ system }) => system.shutdown()));
  expect(counts()).toEqual(before);
});
