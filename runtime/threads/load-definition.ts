import { isAbsolute } from 'node:path';
import { PostlaneError } from '../../mailboxes/errors.ts';
import { importModule } from '../../transports/threads/launch.ts';
import { type Behavior, behaviorOf, defineActor, isBehavior } from '../actor/definition.ts';
import { quote } from '../messaging/quote.ts';
import type { Source } from './announcements.ts';

/** Stands in for a definition while its module loads. */
export const LOADING = behaviorOf('', defineActor({ name: 'Loading', on: {} }));

/** Where a worker will find a definition. Throws if the definition does not say. */
export function sourceOf({ name, module }: Behavior): Source {
  if (module !== undefined && (isAbsolute(module) || URL.canParse(module))) return { module, name };
  throw new PostlaneError(
    'BAD_DEFINITION',
    `${quote(name)} cannot run on a worker, which would not know where to import it from. Add \`module: import.meta.url\` to its definition, and export it.`,
  );
}

/** Imports a definition on this thread. Rejects with whatever its module throws. */
export async function loadBehavior({ module, name }: Source): Promise<Behavior> {
  const exports = await importModule(module);
  // What a CommonJS module exports is under `default`.
  const candidates = [...Object.values(exports), ...Object.values(exports.default ?? {})];
  const found = candidates.filter(isBehavior).find((behavior) => behavior.name === name);
  if (found) return found;
  throw new PostlaneError(
    'BAD_DEFINITION',
    `${module} exports no actor named ${quote(name)}. Export the definition from the module that its \`module\` names.`,
  );
}
