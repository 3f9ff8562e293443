// Node's permission model refuses with an error that, in Node 20, names neither flag nor path.

import { PostlaneError } from './errors.ts';

interface Denial {
  readonly code?: string;
  readonly permission?: string;
  readonly resource?: string;
  readonly message?: string;
}

const FLAGS = new Map([
  ['FileSystemRead', '--allow-fs-read'],
  ['FileSystemWrite', '--allow-fs-write'],
  ['WorkerThreads', '--allow-worker'],
  ['ChildProcess', '--allow-child-process'],
  ['Net', '--allow-net'],
]);

/** Whether the process runs under the permission model. */
export const isRestricted = (): boolean => process.permission !== undefined;

export const mayAccess = (scope: 'fs.read' | 'fs.write', path: string): boolean =>
  process.permission?.has(scope, path) ?? true;

/** Why no worker can be started, if the permission model is the reason. */
export function workerDenial(): PostlaneError | undefined {
  if (process.permission?.has('worker') ?? true) return undefined;
  const text =
    "Node's permission model does not let this process start a worker. Run Node with --allow-worker.";
  return new PostlaneError('NOT_ALLOWED', text);
}

export const isDenial = (error: unknown): boolean =>
  (error as Denial | undefined)?.code === 'ERR_ACCESS_DENIED';

/** What to do about a denial, without a full stop. `path` is granted in place of the one refused. */
export function remedyForDenial(error: unknown, path?: string): string {
  const { permission = '', resource } = error as Denial;
  const flag = FLAGS.get(permission);
  if (flag === undefined) return 'No flag allows that: run Node without --permission';
  const isPath = permission.startsWith('FileSystem') && resource;
  return `Run Node with ${flag}${isPath ? `=${path ?? resource}` : ''}`;
}

/** A denial as an error that names its flag. Any other error is returned as it is. */
export function explainDenial<T>(error: T, action: string): T | PostlaneError {
  if (!isDenial(error)) return error;
  const text = `Node's permission model does not let this process ${action}. ${remedyForDenial(error)}.`;
  return new PostlaneError('NOT_ALLOWED', text, { cause: error });
}
