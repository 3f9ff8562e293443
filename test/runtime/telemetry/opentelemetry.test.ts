import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import {
  context,
  createTraceState,
  metrics,
  propagation,
  SpanStatusCode,
  trace,
} from '@opentelemetry/api';
import { MeterProvider, MetricReader } from '@opentelemetry/sdk-metrics';
import * as sdk from '@opentelemetry/sdk-trace-node';
import { createSystem, distributed, fileStore, recoverable, waitFree } from 'postlane';
import { afterAll, beforeEach, describe, expect, it } from 'vitest';
import { mutant } from '../../support/mutant.ts';
import { runProgram, testSystem } from '../../support/system.ts';
import { directory, fullSystem, hold, Subject } from './subjects.ts';

class Reader extends MetricReader {
  async onShutdown() {}
  async onForceFlush() {}
}

const exporter = new sdk.InMemorySpanExporter();
const reader = new Reader();
new sdk.NodeTracerProvider({ spanProcessors: [new sdk.SimpleSpanProcessor(exporter)] }).register();
metrics.setGlobalMeterProvider(new MeterProvider({ readers: [reader] }));
beforeEach(() => exporter.reset());
afterAll(() => {
  for (const api of [context, metrics, propagation, trace]) api.disable();
});

const telemetry = true;
const spans = () => exporter.getFinishedSpans();
const named = (name: string) => spans().find((span) => span.name === name)!;
const parentOf = (span: sdk.ReadableSpan) =>
  spans().find((each) => each.spanContext().spanId === span.parentSpanContext?.spanId);

/** The addresses or names from the root down to `span`. */
function ancestry(span: sdk.ReadableSpan | undefined): unknown[] {
  if (span === undefined) return [];
  return [...ancestry(parentOf(span)), span.attributes['messaging.destination.name'] ?? span.name];
}

function inTrace<T>(work: (traceId: string) => Promise<T>): Promise<T> {
  return trace
    .getTracer('test')
    .startActiveSpan('request', (span) =>
      work(span.spanContext().traceId).finally(() => span.end()),
    );
}

describe('a trace', () => {
  it('follows a message through threads, nodes and every kind of mailbox', async () => {
    const [{ system: a }, { system: b }] = await Promise.all([
      fullSystem('a', { telemetry }),
      fullSystem('b', { telemetry }),
    ]);
    await a.connect(b.url);
    const stops = [
      [a, {}],
      [a, { place: 'worker' }],
      [b, { place: 'worker', mailbox: waitFree() }],
      [a, { mailbox: distributed() }],
      [b, { mailbox: recoverable(), place: 'worker' }],
      [b, { mailbox: recoverable() }],
      [a, {}],
    ];
    const [first, ...rest] = await Promise.all(
      stops.map(([node, options], index) => node.spawn(Subject, { ...options, name: `s${index}` })),
    );
    await inTrace(async (traceId) => expect(await first.ask('relay', rest)).toBe(traceId));
    await expect.poll(() => spans().length).toBe(8);
    const paths = spans().map(ancestry);
    expect(paths).toContainEqual(['request', ...stops.map((_, index) => `Subject/s${index}`)]);
    const onWorkers = spans().filter(({ attributes }) => attributes['postlane.worker'] === 0);
    expect(onWorkers.map(({ name }) => name)).toEqual(Array(3).fill('Subject.relay'));
  });

  it('takes in a worker’s own spans, failures and sampling decision', async () => {
    const { system } = await testSystem({ telemetry, workers: 1 });
    const ref: any = await system.spawn(Subject, { place: 'worker', name: 'w' });
    const unsampled = trace.setSpanContext(context.active(), {
      traceId: 'a'.repeat(32),
      spanId: 'b'.repeat(16),
      traceFlags: 0,
      traceState: createTraceState('vendor=1,other=2'),
    });
    expect(await context.with(unsampled, () => ref.ask('tracestate'))).toBe('vendor=1,other=2');
    await context.with(unsampled, () => ref.ask('own'));
    const began = Date.now();
    await inTrace(async () => {
      await ref.ask('own');
      await expect(ref.ask('fail', 'no')).rejects.toThrow('no');
      await expect(ref.ask('later')).rejects.toThrow('too late');
    });
    await system.shutdown();
    expect(spans()).toHaveLength(6);
    expect(ancestry(named('tax'))).toEqual(['request', 'Subject/w', 'price', 'tax']);
    const price = named('price');
    expect(price.attributes).toEqual({ items: [1, 2] });
    expect(price).toMatchObject({
      instrumentationScope: { name: 'shop', version: '1.2' },
      events: [{ name: 'priced', attributes: { n: 3 } }],
    });
    expect(Math.abs(price.startTime[0] - began / 1000)).toBeLessThan(30);
    expect(named('Subject.fail')).toMatchObject({
      status: { code: SpanStatusCode.ERROR, message: 'no' },
      events: [{ name: 'exception', attributes: { 'exception.type': 'RangeError' } }],
    });
    expect(named('Subject.later').attributes['error.type']).toBe('TypeError');
  });

  async function leaks(create: typeof createSystem) {
    const { system } = await testSystem({ telemetry }, create);
    const [one, other]: any[] = await Promise.all([system.spawn(Subject), system.spawn(Subject)]);
    await new Promise(setImmediate);
    const traced = inTrace(() => one.ask('traceId'));
    return (await Promise.all([traced, other.ask('traceId')]))[1] !== undefined;
  }

  it('does not leak to the turns that run next, as it would without its safeguards', async () => {
    const { load } = mutant(
      {
        file: 'runtime/telemetry/tracer.js',
        find: 'context.with(ROOT_CONTEXT, work)',
        replace: 'work()',
      },
      {
        file: 'runtime/actor/empty-context.js',
        find: /unused\.runInAsyncScope\(.*\)/,
        replace: 'work()',
      },
    );
    expect(await leaks(createSystem)).toBe(false);
    expect(await leaks((await load('runtime/index.js')).createSystem)).toBe(true);
  });

  it('stays with a stashed message, and out of errors and events', async () => {
    const { system, events } = await testSystem({ telemetry });
    const ref: any = await system.spawn(Subject);
    const stashed = inTrace(async (traceId) => expect(await ref.ask('whenOpen')).toBe(traceId));
    ref.tell('open');
    await stashed;
    await inTrace(async () => {
      await expect(ref.ask('nothing')).rejects.toThrow('no handler for "nothing".');
      ref.tell('fail', 'no');
      await ref.stop();
      await expect(ref.ask('add')).rejects.toThrow('without handling "add".');
    });
    expect(events.map(({ name }) => name)).toEqual(['fail', 'add']);
  });

  it('outlasts a restart in a stored mailbox, and changes nothing about ids', async () => {
    const path = directory();
    const first = await testSystem({ telemetry, store: fileStore(path) });
    const ref: any = first.system.entity(Subject, 'x');
    const deposit = () => ref.ask('add', undefined, { id: 'once' });
    expect([await inTrace(deposit), await inTrace(deposit), await deposit()]).toEqual([1, 1, 1]);
    const { commits } = (await first.system.stats()).store!;
    await inTrace(() => ref.ask('count'));
    expect((await first.system.stats()).store!.commits).toBe(commits);
    await inTrace(() => ref.send('fail', 'no'));
    const { held, release } = hold(ref);
    await held;
    exporter.reset();
    await inTrace(async () => ref.send('pass', first.system.entity(Subject, 'y')));
    await first.system.shutdown({ timeoutMs: 0 });

    const { system } = await testSystem({ telemetry, store: fileStore(path), actors: [Subject] });
    await expect.poll(() => (release() as unknown) ?? named('Subject.add')).toBeDefined();
    expect(ancestry(named('Subject.add'))).toEqual(['request', 'Subject/x', 'Subject/y']);
    const kept = [];
    for await (const { name } of system.failures()) kept.push(name);
    expect(kept).toEqual(['fail']);
  });

  it('ends harmlessly at a node that has no telemetry', async () => {
    const [{ system: a }, { system: b }] = await Promise.all([
      fullSystem('a', { telemetry }),
      fullSystem('b', { telemetry: { traces: false } }),
    ]);
    await a.connect(b.url);
    for (const mailbox of [undefined, recoverable()]) {
      const ref = await a.spawn(Subject, { place: { node: 'b' }, mailbox, name: `${mailbox}` });
      expect(await inTrace(() => ref.ask('add'))).toBe(1);
    }
    expect(spans().map(({ name }) => name)).toEqual(['request', 'request']);
  });
});

describe('metrics', () => {
  async function collect(node: string) {
    const { resourceMetrics, errors } = await reader.collect();
    expect(errors).toEqual([]);
    const points = resourceMetrics.scopeMetrics
      .flatMap((scope) => scope.metrics)
      .flatMap(({ descriptor, dataPoints }) =>
        dataPoints.map((point) => ({ ...descriptor, ...point })),
      )
      .filter(({ attributes }) => attributes['postlane.node'] === node);
    return Object.fromEntries(
      points.map(({ name, attributes, value }) => [
        `${name} ${attributes['postlane.thread'] ?? attributes.quantile ?? ''}`.trim(),
        value,
      ]),
    );
  }

  it('are read from every thread and the store, for a system that asks for them', async () => {
    const { system } = await fullSystem('measured', { telemetry });
    await fullSystem('unmeasured', { telemetry: { metrics: false } });
    const ref = await system.spawn(Subject, { place: 'worker' });
    await system.entity(Subject, 'x').ask('add');
    await ref.ask('fail', 'restart').catch(() => {});
    await hold(ref).held;
    ref.tell('add');
    const values = await collect('measured');
    expect(values).toMatchObject({
      'postlane.actors main': 1,
      'postlane.turns worker-0': 4,
      'postlane.mailbox.depth worker-0': 1,
      'postlane.mailbox.depth store': 0,
      'postlane.restarts': 1,
      'postlane.workers.silent': 0,
    });
    expect(values['postlane.store.commit.duration 0.99']).toBeGreaterThan(0);
    expect(await collect('unmeasured')).toEqual({});
  });
});

describe('the telemetry option', () => {
  it('refuses what it does not know', async () => {
    await expect(createSystem({ telemetry: { logs: true } as any })).rejects.toThrow('logs');
    await expect(createSystem({ telemetry: 'yes' as any })).rejects.toThrow('telemetry');
  });

  it('needs its package only when it is on, and then says how to get it', async () => {
    const { directory } = mutant({
      file: 'runtime/telemetry/api.js',
      find: "import('@opentelemetry/api')",
      replace: "import('./missing.js')",
    });
    const program = join(directory, 'main.js');
    writeFileSync(
      program,
      `import { createRequire } from 'node:module';
      import { createSystem } from 'postlane';
      import 'postlane/inspector';
      const system = await createSystem();
      await system.stats();
      await system.shutdown();
      console.log(Object.keys(createRequire(import.meta.url).cache).some((path) => path.includes('@opentelemetry')));
      await createSystem({ telemetry: true }).catch((error) => console.log(error.message));`,
    );
    const { stdout } = await runProgram(program);
    expect(stdout).toMatch(/^false\n.*npm install @opentelemetry\/api/);
  });
});
