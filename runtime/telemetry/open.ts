import { moduleBeside } from '../placement/workers.ts';
import type { Core } from '../system/core.ts';
import { loadApi, SCOPE } from './api.ts';
import { offerMetrics } from './metrics.ts';
import { checkTelemetryOptions, type TelemetryOptions } from './options.ts';
import { replaySpans } from './replay.ts';
import { traceTurns } from './tracer.ts';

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
  if (traces) {
    traceTurns(api, core.site, api.trace.getTracer(SCOPE));
    replaySpans(api, core.site);
    const module = moduleBeside(import.meta.url, './attach').href;
    core.workers.attachments.push({ module, options: undefined });
  }
  return () => metrics && offerMetrics(api, core);
}
