import type { Logger } from 'pino';
import { PostlaneError } from '../../mailboxes/errors.ts';
import * as is from '../../mailboxes/validation.ts';
import { MAX_THREADS } from '../../transports/threads/shared-memory.ts';
import type { NodeOptions } from '../../transports/websocket/index.ts';
import { type ActorDefinition, type Behavior, behaviorOf } from '../actor/definition.ts';
import { areCopies, laterOf } from '../actor/definition-reload.ts';
import { quote } from '../messaging/quote.ts';
import type { StoreSpec } from '../persistence/options.ts';
import type { TelemetryOptions } from '../telemetry/options.ts';

/** Options of `createSystem`. */
export interface SystemOptions {
  /** How many worker threads there may be. Default: one per core. Each starts on first use. */
  readonly workers?: number | undefined;
  /** A worker whose heap grows past this many megabytes dies, and is replaced. Default: Node's limit. */
  readonly workerHeapMb?: number | undefined;
  /** Default: standard error, at level `warn`. */
  readonly logger?: Logger | false | undefined;
  /** What peers may spawn here, and what the store may revive. */
  readonly actors?: readonly ActorDefinition[] | undefined;
  /** Where recoverable actors are kept: `fileStore(directory)` or `postgresStore(url)`. */
  readonly store?: StoreSpec | undefined;
  /** Makes this system a node, which can reach the actors of others over WebSockets. */
  readonly node?: NodeOptions | undefined;
  /** Gives OpenTelemetry traces and metrics to the SDK that the main thread has registered. */
  readonly telemetry?: boolean | TelemetryOptions | undefined;
  /** Copies payloads and replies even within one thread, so that tests catch shared objects. */
  readonly copyMessages?: boolean | undefined;
}

const RULES: Record<keyof SystemOptions, is.Rule> = {
  workers: is.integer(0, MAX_THREADS - 1),
  workerHeapMb: is.integer(16),
  logger: is.rule(
    'a pino logger, or false',
    (value) => value === false || typeof (value as Logger | null)?.isLevelEnabled === 'function',
  ),
  actors: is.rule('an array of definitions', Array.isArray),
  // Checked below, without showing what may be a database's password.
  store: is.anything,
  // Checked by the network, whose errors do not show the secret.
  node: is.anything,
  telemetry: is.either(is.flag, is.record),
  copyMessages: is.flag,
};

export function checkSystemOptions(options: SystemOptions): void {
  is.checkOptions('createSystem', options, RULES);
  if (options.store === undefined || typeof options.store?.open === 'function') return;
  throw new PostlaneError(
    'BAD_OPTION',
    "createSystem: store must be what fileStore() or postgresStore() returned. Write `store: fileStore('./data')`, or `store: postgresStore(url)` from 'postlane/postgres'.",
  );
}

export function listByName(actors: readonly ActorDefinition[]): Map<string, Behavior> {
  const listed = new Map<string, Behavior>();
  for (const definition of actors) {
    const behavior = behaviorOf('createSystem: actors', definition);
    const known = listed.get(behavior.name) ?? behavior;
    if (known !== behavior && !areCopies(known, behavior)) {
      const text = `createSystem: two definitions in actors are named ${quote(behavior.name)}. Rename one. If a reload has made a second copy, give the definition \`module: import.meta.url\`.`;
      throw new PostlaneError('BAD_DEFINITION', text);
    }
    listed.set(behavior.name, laterOf(known, behavior));
  }
  return listed;
}
