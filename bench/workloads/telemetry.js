import { strictEqual } from 'node:assert';
import { createSystem } from '../harness/postlane.js';
import { askAll, rate, totalOf } from '../harness/timing.js';
import { Adder } from '../sides/actors.js';

/** Registers the SDK, with a processor that counts spans and exports none. */
async function startSdk() {
  const { NodeTracerProvider } = await import('@opentelemetry/sdk-trace-node');
  const sdk = { ended: 0 };
  const counter = { onStart() {}, onEnd: () => sdk.ended++ };
  const provider = new NodeTracerProvider({ spanProcessors: [counter] });
  provider.register();
  sdk.tracer = provider.getTracer('bench');
  // Once a span has been active, every promise of the thread pays for the SDK's context.
  sdk.inTrace = (work) => sdk.tracer.startActiveSpan('request', work);
  sdk.inTrace(() => {});
  return sdk;
}

/** Asks in sequence, and checks that each ask made `spansEach` spans. */
function asking(sdk, ask, size, spansEach) {
  const work = async () => {
    const before = sdk.ended;
    const total = await askAll(ask, size, 1);
    strictEqual(sdk.ended - before, size * spansEach);
    return total;
  };
  return () => rate(size, spansEach > 0 ? () => sdk.inTrace(work) : work, totalOf(size));
}

const adderSide =
  (telemetry, spansEach) =>
  async ({ size }) => {
    const sdk = await startSdk();
    const system = await createSystem({ telemetry });
    const adder = await system.spawn(Adder);
    const ask = (message) => adder.ask('echo', message);
    return { run: asking(sdk, ask, size, spansEach), close: () => system.shutdown() };
  };

export default {
  title: 'ask in sequence beside the OpenTelemetry SDK, one thread',
  unit: '/s',
  size: 20_000,
  warmUps: 2,
  targets: [
    { side: 'untraced', peer: 'off' },
    { side: 'traced', peer: 'off' },
    { side: 'traced', peer: 'span alone' },
  ],
  sides: {
    off: adderSide(false, 0),
    untraced: adderSide(true, 0),
    traced: adderSide(true, 1),

    async 'span alone'({ size }) {
      const sdk = await startSdk();
      const ask = async ({ amount }) =>
        sdk.tracer.startActiveSpan('echo', (span) => {
          span.end();
          return amount;
        });
      return { run: asking(sdk, ask, size, 1) };
    },
  },
};
