import type { ActorEnvironment } from '../actor/environment.ts';

/** Calls into the user's SDK. Gives `undefined` if that throws. */
export type SdkGuard = <T>(call: () => T) => T | undefined;

/** Only the first error is a warning, since an SDK that fails does so for every message. */
export function sdkGuard({ hooks }: ActorEnvironment): SdkGuard {
  let level: 'warn' | 'debug' = 'warn';
  return (call) => {
    try {
      return call();
    } catch (err) {
      hooks.logger[level]({ err }, 'The OpenTelemetry SDK threw');
      level = 'debug';
      return undefined;
    }
  };
}
