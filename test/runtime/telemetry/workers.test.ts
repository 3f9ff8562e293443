import { receiveMessageOnPort } from 'node:worker_threads';
import { context, metrics, propagation, type TextMapPropagator, trace } from '@opentelemetry/api';
import { MeterProvider, MetricReader } from '@opentelemetry/sdk-metrics';
import * as sdk from '@opentelemetry/sdk-trace-node';
import { pino } from 'pino';
import { fileStore } from 'postlane';
import { afterEach, describe, expect, it } from 'vitest';
import { testSystem } from '../../support/system.ts';
import { Instrumented } from './instrumented.js';
import { directory } from './subjects.ts';

class Reader extends MetricReader {
  async onShutdown() {}
  async onForceFlush() {}
}

afterEach(() => {
  for (const api of [context, metrics, propagation, trace]) api.disable();
});

function explode(): never {
  throw new Error('exploded');
}

/** Registers an SDK, and starts an actor on the main thread and one on a worker. */
async function start(tracing: object = {}, propagator?: TextMapPropagator, meters?: any) {
  const exporter = new sdk.InMemorySpanExporter();
  const reader = new Reader();
  const spanProcessors = [new sdk.SimpleSpanProcessor(exporter)];
  new sdk.NodeTracerProvider({ spanProcessors, ...tracing }).register({ propagator });
  metrics.setGlobalMeterProvider(meters ?? new MeterProvider({ readers: [reader] }));
  const lines: any[] = [];
  const mixin = () => ({ span: trace.getActiveSpan()?.spanContext().spanId });
  const logger = pino({ mixin }, { write: (line) => lines.push(JSON.parse(line)) });
  const { system } = await testSystem({ telemetry: true, logger });
  const here: any = await system.spawn(Instrumented);
  const there: any = await system.spawn(Instrumented, { place: { worker: 0 } });
  const collect = async (name: string) => {
    const { scopeMetrics } = (await reader.collect()).resourceMetrics;
    const own = scopeMetrics.find(({ scope }) => scope.name === name)!.metrics;
    return Object.fromEntries(
      own.map(({ descriptor, dataPoints }) => [
        descriptor.name,
        { descriptor, points: dataPoints.map(({ attributes, value }): any => [attributes, value]) },
      ]),
    );
  };
  return { system, here, there, lines, collect, spans: () => exporter.getFinishedSpans() };
}

/** Blocks this thread until the worker, set going by `begin`, posts to the channel. */
function blockOn(begin: (channel: string) => void) {
  const channel = new BroadcastChannel(crypto.randomUUID());
  begin(channel.name);
  let heard;
  while (heard === undefined) heard = receiveMessageOnPort(channel as any);
  channel.close();
  return heard.message;
}

const inTrace = <T>(work: () => T): T => trace.getTracer('test').startActiveSpan('request', work);

describe('a worker’s propagator', () => {
  const own: TextMapPropagator = {
    fields: () => ['x-ids'],
    inject(within, carrier, setter) {
      const { traceId, spanId } = trace.getSpanContext(within)!;
      setter.set(carrier, 'x-ids', `${spanId}/${traceId}`);
    },
    extract(within, carrier, getter) {
      const [spanId, traceId] = String(getter.get(carrier, 'x-ids')).split('/');
      return trace.setSpanContext(within, { traceId, spanId, traceFlags: 1 });
    },
  };
  const [traceId, spanId] = ['a'.repeat(32), 'b'.repeat(16)];
  const w3c = {
    traceparent: `00-${traceId}-${spanId}-01`,
    tracestate: 'vendor=1',
    baggage: 'tenant=caf%C3%A9;ttl=1,plan=free',
  };

  it.each([
    ['the default', undefined, w3c],
    ['the user’s own', own, { 'x-ids': `${spanId}/${traceId}` }],
  ])('extracts and injects as %s does', async (_, propagator, headers) => {
    const { here, there } = await start({}, propagator);
    for (const ref of [here, there]) {
      expect(await ref.ask('repeatHeaders', headers)).toEqual([headers, Object.keys(headers)]);
    }
  });

  it('needs no main thread for the default headers', async () => {
    const { there, lines } = await start();
    const [headers] = blockOn((channel) => inTrace(() => there.tell('injectThen', channel)));
    await there.ask('baggage');
    expect([Object.keys(headers), lines]).toEqual([['traceparent'], []]);
  });

  it('gives up on a blocked main thread once, and recovers', { tags: ['long'] }, async () => {
    const { there, lines } = await start({}, own);
    expect(blockOn((name) => inTrace(() => there.tell('injectThen', name)))).toEqual([{}, {}]);
    await there.ask('baggage');
    const headers = { 'x-ids': `${spanId}/${traceId}` };
    expect((await there.ask('repeatHeaders', headers))[0]).toEqual(headers);
    expect(lines).toMatchObject([{ msg: expect.stringContaining('blocked') }]);
  });
});

it('baggage follows a message to any thread, in a trace or not, and is never stored', async () => {
  const { here, there, spans } = await start();
  const { system } = await testSystem({ telemetry: true, store: fileStore(directory()) });
  const stored = system.entity(Instrumented, 'x');
  const baggage = propagation.createBaggage({ tenant: { value: 'café\0' } });
  const askAll = () => Promise.all([here, there, stored].map((ref) => ref.ask('baggage')));
  await context.with(propagation.setBaggage(context.active(), baggage), async () => {
    expect(await askAll()).toEqual(['café\0', 'café\0', undefined]);
    expect(spans()).toEqual([]);
    expect(await inTrace(askAll)).toEqual(['café\0', 'café\0', undefined]);
  });
  expect(await askAll()).toEqual([undefined, undefined, undefined]);
});

it('a trace begins on any thread, as the sampler decides, and its logs know their span', async () => {
  const shouldSample = (_: unknown, __: unknown, name: string) => ({
    decision: name === 'skipped' ? 0 : 2,
  });
  const sampler = new sdk.ParentBasedSampler({ root: { shouldSample } });
  const { here, there, spans, lines } = await start({ sampler });
  for (const ref of [here, there]) {
    expect((await ref.ask('begin', 'skipped')).traceFlags).toBe(0);
    const { traceId, spanId } = await ref.ask('begin', 'job');
    const own = () => spans().filter((span) => span.spanContext().traceId === traceId);
    await expect.poll(own).toMatchObject([
      { name: 'child', parentSpanContext: { spanId } },
      { name: 'job', parentSpanContext: undefined, attributes: { early: 1, late: 2 } },
    ]);
    expect([own()[1].spanContext().spanId, lines.at(-1).span]).toEqual([spanId, spanId]);
  }
  expect(spans()).toHaveLength(4);
});

describe('a worker’s metrics', () => {
  it('are the main thread’s, for every kind of instrument, and add up across workers', async () => {
    const { system, here, there, collect } = await start();
    await here.ask('measure', 'here');
    await there.ask('measure', 'there');
    const expected = await collect('here');
    expect(Object.keys(expected)).toHaveLength(7);
    expect(await collect('there')).toEqual(expected);
    const other: any = await system.spawn(Instrumented, { place: { worker: 1 } });
    await other.ask('measure', 'there');
    const { counter, total, level } = await collect('there');
    expect([counter, total, level].map(({ points }) => points[0][1])).toEqual([4, 12, 7]);
  });

  it('are merged, not lost, while the main thread is blocked', { tags: ['long'] }, async () => {
    const { system, there, collect } = await start();
    blockOn((channel) => there.tell('burst', { count: 20_000, channel }));
    await system.shutdown();
    const { n, h } = await collect('burst');
    expect([n.points[0][1], h.points[0][1].count, h.points[0][1].sum]).toEqual([2e4, 2e4, 1e4]);
  });
});

it.each(['onStart', 'onEnd'])('messages outlive an SDK that throws in %s', async (hook) => {
  const processor = { onStart() {}, onEnd() {}, [hook]: explode };
  const parent = { traceId: 'a'.repeat(32), spanId: 'b'.repeat(16), traceFlags: 1 };
  const { system, here, there, lines } = await start({ spanProcessors: [processor] }, undefined, {
    getMeter: explode,
  });
  await context.with(trace.setSpanContext(context.active(), parent), async () => {
    for (const ref of [here, there]) expect(await ref.ask('later')).toBe('answer');
  });
  await there.ask('measure', 'there');
  await system.shutdown();
  expect(lines).toMatchObject([
    { msg: 'The OpenTelemetry SDK threw', err: { message: 'exploded' } },
  ]);
});
