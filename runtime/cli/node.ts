import { once } from 'node:events';
import { clearTimeout, monotonicNow, setTimeout } from '../../mailboxes/timers.ts';
import { quote } from '../messaging/quote.ts';
import { openSystem } from '../system/create.ts';
import type { System } from '../system/system.ts';
import { type ActorModule, describeThrown, loadActorModule } from './actor-module.ts';
import { type Command, command, type ExitCode, FAILED, OK } from './arguments.ts';
import { NODE_FLAGS, type NodeSettings, nodeSettings } from './node-settings.ts';
import { complain, exit, print, printable } from './output.ts';

const HELP = `Usage: postlane node MODULE [options]

Runs a node with the actors that MODULE exports. MODULE is JavaScript, or TypeScript if tsx
is installed. If it exports start(system), that runs before the node says that it is ready.
SIGTERM or SIGINT drains the node; a second signal ends it at once.

Options:
  --name NAME           Unique among the nodes. Default: the host's name
  --listen [HOST:]PORT  Default: 127.0.0.1:7400. Port 0 picks a free one
  --url URL             The ws:// or wss:// address that peers should dial
  --connect URL         A peer to join. May be repeated
  --connect-ms MS       How long to try to join them. Default: 30000
  --workers COUNT       Worker threads. Default: one per core
  --store DIRECTORY     Keep recoverable actors in this directory
  --postgres            Keep them in PostgreSQL, and join the cluster there
  --schema NAME         The cluster's schema. Default: postlane
  --tls-cert FILE       Listen with TLS. A PEM certificate chain
  --tls-key FILE        Its PEM key
  --tls-ca FILE         The PEM authorities to trust when dialling wss://
  --drain-ms MS         How long draining may take. Default: 10000
  --log-level LEVEL     trace, debug, info, warn, error, fatal or silent. Default: warn

Environment:
  POSTLANE_SECRET        Required. A long random text that all nodes share
  POSTLANE_DATABASE_URL  For --postgres: postgres://user:password@host:5432/name`;

const MAX_NAMED = 10;
/** Under `npx` or `npm run` one Ctrl-C arrives twice: from the terminal, and passed on by npm. */
const ECHO_MS = 500;

/** `postlane node` */
export const node: Command = command(
  { name: 'node', help: HELP, flags: NODE_FLAGS, operands: ['MODULE'] },
  async ([file], flags) => {
    const settings = await nodeSettings(flags);
    const stop = stopSignal();
    const signalled = once(stop, 'abort').then(() => undefined);
    const module = await Promise.race([loadActorModule(file), signalled]);
    if (module === undefined) return OK;
    const opening = openSystem({ ...(await settings.systemOptions()), actors: module.actors });
    await Promise.race([opening, signalled]);
    const system = await withDeadline(opening, settings.drainMs);
    const ended = ending(system);
    const stopped = Promise.race([signalled, ended]);
    try {
      const isReady = await Promise.race([prepare(system, module, settings, stop), stopped]);
      if (isReady) await print(printable(`Node ${quote(settings.name)} is ready at ${system.url}`));
      await stopped;
    } catch (error) {
      await drain(system, settings.drainMs).catch(() => {});
      throw error;
    }
    const code = await drain(system, settings.drainMs);
    // The store may have failed during the drain.
    await ended;
    return code;
  },
);

/** Aborted by the first SIGTERM or SIGINT. A later one ends the process. */
function stopSignal(): AbortSignal {
  const stop = new AbortController();
  let firstAt = 0;
  const onSignal = (signal: NodeJS.Signals): void => {
    if (!stop.signal.aborted) {
      firstAt = monotonicNow();
      complain(`Draining on ${signal}. Another signal ends the node at once.`);
      stop.abort();
    } else if (monotonicNow() - firstAt >= ECHO_MS) {
      complain(`Ended by a second signal, ${signal}, before it had drained.`);
      exit(FAILED);
    }
  };
  process.on('SIGTERM', onSignal).on('SIGINT', onSignal);
  return stop.signal;
}

/** A system that is still opening cannot be shut down, so a signal has to wait for it. */
function withDeadline(opening: Promise<System>, ms: number): Promise<System> {
  return new Promise((resolve, reject) => {
    const late = (): void => reject(new Error(`The node was still starting after ${ms} ms.`));
    const timer = setTimeout(late, ms);
    opening.then(resolve, reject).finally(() => clearTimeout(timer));
  });
}

/** Resolves once the system has shut down, and rejects if the store fails before that. */
function ending(system: System): Promise<void> {
  return new Promise((complete, reject) => {
    system.events.subscribe({
      next: (event) => event.type === 'store-failed' && reject(event.error),
      complete,
    });
  });
}

/** Joins the peers and runs `start`. False if the node is to stop instead. */
async function prepare(
  system: System,
  { start }: ActorModule,
  { peers, connectMs }: NodeSettings,
  stop: AbortSignal,
): Promise<boolean> {
  await Promise.all(peers.map((url) => system.connect(url, { timeoutMs: connectMs })));
  if (stop.aborted) return false;
  try {
    await start?.(system);
  } catch (error) {
    throw new Error(`The module's start failed. ${describeThrown(error)}`);
  }
  return !stop.aborted;
}

async function drain(system: System, timeoutMs: number): Promise<ExitCode> {
  const { unfinished } = await system.shutdown({ timeoutMs });
  if (unfinished.length === 0) return OK;
  const named = unfinished.slice(0, MAX_NAMED).map(quote).join(', ');
  const more = unfinished.length > MAX_NAMED ? ` and ${unfinished.length - MAX_NAMED} more` : '';
  complain(`Draining took over ${timeoutMs} ms, and ended ${named}${more}. Raise --drain-ms.`);
  return FAILED;
}
