import type * as OpenTelemetry from '@opentelemetry/api';
import { PostlaneError } from '../../mailboxes/errors.ts';

export type Api = typeof OpenTelemetry;

/** The name under which spans and metrics are given. */
export const SCOPE = 'postlane';

/** With the `catch`, a bundler allows the package to be missing. */
export function loadApi(): Promise<Api> {
  return import('@opentelemetry/api').catch((cause) => {
    const text =
      'createSystem: telemetry needs the package @opentelemetry/api. Run `npm install @opentelemetry/api`.';
    throw new PostlaneError('BAD_OPTION', text, { cause });
  });
}
