import { context, metrics, propagation, trace } from '@opentelemetry/api';
import { defineActor } from 'postlane';

const inject = (within) => {
  const headers = {};
  propagation.inject(within, headers);
  return headers;
};

export const Instrumented = defineActor({
  name: 'Instrumented',
  module: import.meta.url,
  on: {
    repeatHeaders: (headers) => [
      inject(propagation.extract(context.active(), headers)),
      propagation.fields(),
    ],
    injectThen(channel) {
      const headers = [inject(context.active()), inject(context.active())];
      new BroadcastChannel(channel).postMessage(headers);
    },
    baggage: () => propagation.getActiveBaggage()?.getEntry('tenant')?.value,
    begin(name) {
      const tracer = trace.getTracer('shop');
      return tracer.startActiveSpan(name, { attributes: { early: 1 } }, (span) => {
        this.log.info('inside');
        tracer.startSpan('child').end();
        span.setAttribute('late', 2).end();
        return span.spanContext();
      });
    },
    measure(scope) {
      const meter = metrics.getMeter(scope, '1.0');
      const kind = { kind: 'a' };
      meter.createCounter('counter', { unit: 'By', description: 'Bytes' }).add(2, kind);
      meter.createCounter('counter', { unit: 'By', description: 'Bytes' }).add(-1, kind);
      meter.createUpDownCounter('upDown').add(-3);
      meter.createGauge('gauge').record(4, kind);
      meter.createHistogram('histogram', { advice: { explicitBucketBoundaries: [1] } }).record(5);
      meter.createObservableCounter('total').addCallback(async (result) => result.observe(6, kind));
      const removed = (result) => result.observe(0, { removed: true });
      const level = meter.createObservableGauge('level');
      level.addCallback(removed);
      level.removeCallback(removed);
      const size = meter.createObservableUpDownCounter('size');
      meter.addBatchObservableCallback(
        (result) => {
          result.observe(level, 7);
          result.observe(size, 8);
        },
        [level, size],
      );
    },
    burst({ count, channel }) {
      const meter = metrics.getMeter('burst');
      const [counter, histogram] = [meter.createCounter('n'), meter.createHistogram('h')];
      for (let i = 0; i < count; i++) {
        counter.add(1, { text: 'x'.repeat(1_000) });
        histogram.record(i % 2);
      }
      new BroadcastChannel(channel).postMessage('done');
    },
    later() {
      return this.defer(Promise.resolve('answer'));
    },
  },
});
