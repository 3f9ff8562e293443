import { randomBytes } from 'node:crypto';
import { PostlaneError } from '../../mailboxes/errors.ts';
import { counterpart } from '../../mailboxes/package-copies.ts';
import * as is from '../../mailboxes/validation.ts';
import { systemStopped } from '../system/shutdown.ts';
import { type System, stateOf } from '../system/system.ts';
import { InspectorServer } from './server.ts';
import { View } from './view.ts';

/** Options of `openInspector`. */
export interface InspectorOptions {
  /** Default: any free port. */
  readonly port?: number | undefined;
  /** Default `'127.0.0.1'`. To look from another machine, forward the port over SSH. */
  readonly host?: '127.0.0.1' | '::1' | undefined;
  /** From 16 to 256 letters, digits and `-._~`. Default: a random one. */
  readonly token?: string | undefined;
}

/** A running inspector. */
export interface Inspector extends AsyncDisposable {
  /** The address to open in a browser. It contains the token. */
  readonly url: string;
  /** Stops serving. Shutting the system down does so too. */
  close(): Promise<void>;
}

const RULES = {
  port: is.integer(0, 65_535),
  host: is.oneOf('127.0.0.1', '::1'),
  token: is.anything,
};
const TOKEN = /^[\w.~-]{16,256}$/;

/** Serves a read-only live page about `system`, on loopback, to those who have its token. */
export async function openInspector(
  system: System,
  options: InspectorOptions = {},
): Promise<Inspector> {
  const other = counterpart(openInspector, 'postlane/inspector', system);
  if (other) return other(system, options);
  const systemState = stateOf('openInspector', system);
  is.checkOptions('openInspector', options, RULES);
  const { port = 0, host = '127.0.0.1', token = randomBytes(24).toString('base64url') } = options;
  if (typeof token !== 'string' || !TOKEN.test(token)) {
    const text =
      'openInspector: token must be from 16 to 256 letters, digits and "-._~". Leave it out for a random one.';
    throw new PostlaneError('BAD_OPTION', text);
  }
  const view = new View(systemState);
  const server = new InspectorServer(view, token, systemState.runtime.env.hooks.logger);
  const close = (): Promise<void> => {
    view.close();
    return server.close();
  };
  try {
    const origin = await server.listen(host, port);
    if (systemState.runtime.env.draining) throw systemStopped('openInspector');
    systemState.subsystems.push({ close });
    // A browser keeps the fragment to itself, so the token is in no request line, log or referrer.
    return { url: `${origin}/#${token}`, close, [Symbol.asyncDispose]: close };
  } catch (error) {
    await close();
    throw error;
  }
}
