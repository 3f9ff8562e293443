import * as is from '../../mailboxes/validation.ts';

/** Which OpenTelemetry signals a system gives. Each is on unless it is set to false. */
export interface TelemetryOptions {
  readonly traces?: boolean | undefined;
  readonly metrics?: boolean | undefined;
}

export function checkTelemetryOptions(options: true | TelemetryOptions): TelemetryOptions {
  if (options === true) return {};
  is.checkOptions('createSystem: telemetry', options, { traces: is.flag, metrics: is.flag });
  return options;
}
