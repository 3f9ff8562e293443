import type { SystemState } from '../system/system-state.ts';
import { moduleBeside } from '../threads/workers.ts';
import { loadApi, SCOPE } from './api.ts';
import { BlockingCalls, createSlots } from './blocking-calls.ts';
import { MetricImport } from './metric-import.ts';
import { offerMetrics } from './metrics.ts';
import { checkTelemetryOptions, type TelemetryOptions } from './options.ts';
import { servePropagator } from './propagator.ts';
import { sdkGuard } from './sdk-guard.ts';
import { importSpans } from './span-import.ts';
import { senderOf, traceTurns } from './tracer.ts';
import type { WorkerTelemetry } from './worker-setup.ts';

/**
 * Switches telemetry on. Call it before any actor or worker has started, and call the result once
 * the system is whole.
 */
export async function openTelemetry(
  state: SystemState,
  options: true | TelemetryOptions,
): Promise<() => void> {
  const { traces = true, metrics = true } = checkTelemetryOptions(options);
  const api = await loadApi();
  const { runtime } = state;
  const guard = sdkGuard(runtime.env);
  const slots = createSlots(runtime.port.sharedMemory.threads);
  const calls = new BlockingCalls(runtime, slots);
  if (traces) {
    const tracer = guard(() => api.trace.getTracer(SCOPE));
    traceTurns(api, runtime, tracer ?? new api.ProxyTracerProvider().getTracer(SCOPE), guard);
    importSpans(api, runtime, calls, guard);
    state.reporter.relay.inTrace = (tag, write) =>
      api.context.with(senderOf(api, tag) ?? api.ROOT_CONTEXT, write);
  }
  if (metrics) state.subsystems.push(new MetricImport(api, state, guard));
  const propagator = servePropagator(api, calls, guard);
  state.workers.attachments.push({
    module: moduleBeside(import.meta.url, './worker-setup').href,
    options: { traces, metrics, slots, propagator } satisfies WorkerTelemetry,
  });
  return () => metrics && guard(() => offerMetrics(api, state, guard));
}
