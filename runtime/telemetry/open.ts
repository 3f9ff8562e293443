import type { Core } from '../system/system-state.ts';
import { moduleBeside } from '../threads/workers.ts';
import { loadApi, SCOPE } from './api.ts';
import { BlockingCalls, createSlots } from './blocking-calls.ts';
import { MetricReplay } from './metric-import.ts';
import { offerMetrics } from './metrics.ts';
import { checkTelemetryOptions, type TelemetryOptions } from './options.ts';
import { servePropagator } from './propagator.ts';
import { sdkGuard } from './sdk-guard.ts';
import { replaySpans } from './span-import.ts';
import { senderOf, traceTurns } from './tracer.ts';
import type { WorkerTelemetry } from './worker-setup.ts';

/**
 * Switches telemetry on. Call it before any actor or worker has started, and call the result once
 * the system is whole.
 */
export async function openTelemetry(
  core: Core,
  options: true | TelemetryOptions,
): Promise<() => void> {
  const { traces = true, metrics = true } = checkTelemetryOptions(options);
  const api = await loadApi();
  const { site } = core;
  const guard = sdkGuard(site.stage);
  const slots = createSlots(site.port.fabric.threads);
  const calls = new BlockingCalls(site, slots);
  if (traces) {
    const tracer = guard(() => api.trace.getTracer(SCOPE));
    traceTurns(api, site, tracer ?? new api.ProxyTracerProvider().getTracer(SCOPE), guard);
    replaySpans(api, site, calls, guard);
    core.reporter.relay.inTrace = (tag, write) =>
      api.context.with(senderOf(api, tag) ?? api.ROOT_CONTEXT, write);
  }
  if (metrics) core.parts.push(new MetricReplay(api, core, guard));
  const propagator = servePropagator(api, calls, guard);
  core.workers.attachments.push({
    module: moduleBeside(import.meta.url, './worker-setup').href,
    options: { traces, metrics, slots, propagator } satisfies WorkerTelemetry,
  });
  return () => metrics && guard(() => offerMetrics(api, core, guard));
}
