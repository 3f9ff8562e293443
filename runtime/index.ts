// Takes the real timers now, before a test can fake them.
import '../mailboxes/timers.ts';
import { PostlaneError } from '../mailboxes/errors.ts';
import type { SystemOptions } from './system/options.ts';
import type { System } from './system/system.ts';

export {
  type Delivery,
  type ErrorCode,
  FanOutError,
  MailboxFullError,
  PostlaneError,
} from '../mailboxes/errors.ts';
export type { NodeOptions } from '../transports/websocket/index.ts';
export {
  type ActorDefinition,
  type Context,
  type Directive,
  defineActor,
  type Place,
  type RefOf,
  type SpawnOptions,
  type Supervision,
  type Table,
  type Termination,
} from './actor/definition.ts';
export type { DeadLetterReason, SystemEvent } from './actor/events.ts';
export { type DistributedOptions, distributed } from './mailboxes/distributed/spec.ts';
export type { MailboxSpec } from './mailboxes/mailbox.ts';
export { inMemory, waitFree } from './mailboxes/specs.ts';
export type {
  ActorRef,
  CallOptions,
  EndReason,
  MessageArguments,
  MessageId,
  NameOf,
  Outcome,
  PayloadOf,
  ReplyOf,
} from './messaging/ref-types.ts';
export * from './patterns/index.ts';
export type { KeptFailure } from './persistence/kept-failures.ts';
export {
  fileStore,
  recoverable,
  type StoreOptions,
  type StoreSpec,
} from './persistence/options.ts';
export type { ShutdownReport } from './system/system-state.ts';
export type { TelemetryOptions } from './telemetry/options.ts';
export type {
  ActorStats,
  PeerStats,
  StoreStats,
  SystemStats,
  ThreadStats,
  WorkerStats,
} from './telemetry/stats-types.ts';
export type { System, SystemOptions };

/** Starts a system. Call `shutdown` on it when the program is done. */
export async function createSystem(options: SystemOptions = {}): Promise<System> {
  if (!/\/runtime\/index\.[jt]s($|\?)/.test(import.meta.url)) {
    throw new PostlaneError(
      'NOT_ALLOWED',
      'postlane has been bundled, so its workers could not find its files. Leave it out of the bundle (esbuild: `--external:postlane` or `--packages=external`), and install it beside the output.',
    );
  }
  // Loaded on demand: every worker imports this module for `defineActor`, and needs none of that.
  const { openSystem } = await import('./system/create.ts');
  return openSystem(options);
}
