import { isUtf8 } from 'node:buffer';
import { readFile, stat } from 'node:fs/promises';
import { resolve } from 'node:path';
import { isDenial } from '../../mailboxes/permission-model.ts';
import { importModule } from '../../transports/threads/launch.ts';
import { type ActorDefinition, isBehavior } from '../actor/definition.ts';
import type { System } from '../system/system.ts';

export interface ActorModule {
  readonly actors: ActorDefinition[];
  readonly start: ((system: System) => unknown) | undefined;
}

/** Imports the user's module, and finds its definitions and its `start`. */
export async function loadActorModule(file: string): Promise<ActorModule> {
  const path = resolve(file);
  const found = await stat(path).catch((error) => {
    if (isDenial(error)) throw error;
  });
  if (!found?.isFile()) {
    throw new Error(`There is no file ${path}. Name the module that exports your actors.`);
  }
  const namespace = await importModule(path).catch(async (error) => {
    if (isDenial(error?.cause)) throw error;
    if (!isUtf8(await readFile(path))) throw new Error(`${path} is not UTF-8. Save it as that.`);
    throw new Error(`${path} could not be loaded. ${describeThrown(error)}`);
  });
  // What a CommonJS module exports is under `default`.
  const exports: Record<string, unknown> = { ...(namespace.default as object), ...namespace };
  const actors = new Set(Object.values(exports).filter(isBehavior));
  const start = typeof exports.start === 'function' ? exports.start : undefined;
  if (actors.size > 0 || start) return { actors: [...actors], start } as unknown as ActorModule;
  throw new Error(`${path} exports no actor. Export what defineActor returns.`);
}

/** An error of the user's code in one line, with the place it came from if that is known. */
export function describeThrown(error: unknown): string {
  if (!(error instanceof Error)) return String(error);
  const place = error.stack?.match(/^\s+at (?:.* \()?((?!node:)[^()]+:\d+:\d+)\)?$/m)?.[1];
  const text = `${error.name}: ${error.message.replace(/\s*\n\s*/g, ' ')}`;
  return place && !('code' in error) && !place.includes('node_modules')
    ? `${text} (${place})`
    : text;
}
