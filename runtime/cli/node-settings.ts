import { once } from 'node:events';
import { readFile } from 'node:fs/promises';
import { createServer, type Server } from 'node:https';
import { hostname } from 'node:os';
import { PostlaneError } from '../../mailboxes/errors.ts';
import { isDenial } from '../../mailboxes/permission-model.ts';
import { MAX_DELAY_MS, oneOf, type Rule, text } from '../../mailboxes/validation.ts';
import { MAX_THREADS } from '../../transports/threads/shared-memory.ts';
import { nodeName, nodeUrl } from '../../transports/websocket/names.ts';
import { STANDARD_LEVELS } from '../logging/pino.ts';
import { stderrLogger } from '../logging/stderr.ts';
import { quote } from '../messaging/quote.ts';
import { fileStore, type StoreSpec } from '../persistence/options.ts';
import type { SystemOptions } from '../system/options.ts';
import { fromEnvironment, UsageError, type Values, wholeNumber } from './arguments.ts';
import { checkSchema, reachPostgres } from './postgres.ts';

export const NODE_FLAGS = {
  name: { type: 'string' },
  listen: { type: 'string' },
  url: { type: 'string' },
  connect: { type: 'string', multiple: true },
  'connect-ms': { type: 'string' },
  workers: { type: 'string' },
  store: { type: 'string' },
  postgres: { type: 'boolean' },
  schema: { type: 'string' },
  'tls-cert': { type: 'string' },
  'tls-key': { type: 'string' },
  'tls-ca': { type: 'string' },
  'drain-ms': { type: 'string' },
  'log-level': { type: 'string' },
} as const;

type NodeFlags = Values<typeof NODE_FLAGS>;

export interface NodeSettings {
  readonly name: string;
  readonly peers: readonly string[];
  readonly connectMs: number;
  readonly drainMs: number;
  /** With TLS, this starts the server that the node listens on. */
  systemOptions(): Promise<SystemOptions>;
}

const logLevel = oneOf(...Object.keys(STANDARD_LEVELS), 'silent');

/** Checks every flag and variable, and reads the TLS files. It starts nothing. */
export async function nodeSettings(flags: NodeFlags): Promise<NodeSettings> {
  const { name = hostname(), url, connect: peers = [], 'log-level': level = 'warn' } = flags;
  check('--name', name, nodeName);
  check('--url', url, nodeUrl);
  check('--log-level', level, logLevel);
  for (const peer of peers) check('--connect', peer, nodeUrl);
  const address = addressOf(flags.listen ?? '7400');
  const workers =
    flags.workers === undefined
      ? undefined
      : wholeNumber('--workers', flags.workers, MAX_THREADS - 1);
  const connectMs = wholeNumber('--connect-ms', flags['connect-ms'] ?? '30000', MAX_DELAY_MS);
  const drainMs = wholeNumber('--drain-ms', flags['drain-ms'] ?? '10000', MAX_DELAY_MS);
  const store = await storeOf(flags);
  const secret = fromEnvironment('POSTLANE_SECRET', 'a long random text that all nodes share');
  const server = await tlsServerOf(flags);
  const ca = await readPem('--tls-ca', flags['tls-ca']);
  const logger = stderrLogger(level);
  return {
    name,
    peers,
    connectMs,
    drainMs,
    async systemOptions() {
      const listen = server ? { server: await listening(server, address) } : address;
      return { workers, store, logger, node: { name, secret, url, listen, tls: ca && { ca } } };
    },
  };
}

function check(flag: string, value: string | undefined, { accepts, expected }: Rule): void {
  if (value === undefined || accepts(value)) return;
  throw new UsageError(`${flag} must be ${expected}, not ${quote(value)}.`);
}

interface Address {
  readonly host: string;
  readonly port: number;
}

function addressOf(listen: string): Address {
  const [, inBrackets, host, port] = listen.match(/^(?:\[(.+)\]:|([^:/]+):)?(\d+)$/) ?? [];
  if (Number(port) <= 65_535)
    return { host: inBrackets ?? host ?? '127.0.0.1', port: Number(port) };
  const forms = 'PORT, HOST:PORT or [IPV6]:PORT, with a port from 0 to 65535';
  throw new UsageError(`--listen must be ${forms}, not ${quote(listen)}.`);
}

async function storeOf(flags: NodeFlags): Promise<StoreSpec | undefined> {
  const { store, postgres, schema } = flags;
  checkSchema(flags);
  check('--store', store, text);
  if (store && postgres) throw new UsageError('Give either --store or --postgres, not both.');
  if (!postgres) return store === undefined ? undefined : fileStore(store);
  const { url, cluster } = await reachPostgres();
  return cluster.postgresStore(url, { schema });
}

async function readPem(flag: string, path: string | undefined): Promise<Buffer | undefined> {
  if (path === undefined) return undefined;
  const pem = await readFile(path).catch((error) => {
    if (isDenial(error)) throw error;
    throw new Error(`The file of ${flag} cannot be read (${error.message}).`);
  });
  if (pem.includes('-----BEGIN ')) return pem;
  throw new Error(`${path}, the file of ${flag}, is not PEM text in ASCII or UTF-8. Convert it.`);
}

async function tlsServerOf(flags: NodeFlags): Promise<Server | undefined> {
  if ((flags['tls-cert'] === undefined) !== (flags['tls-key'] === undefined)) {
    throw new UsageError('--tls-cert and --tls-key go together.');
  }
  const cert = await readPem('--tls-cert', flags['tls-cert']);
  const key = await readPem('--tls-key', flags['tls-key']);
  if (cert === undefined) return undefined;
  try {
    return createServer({ cert, key }, (_, response) => response.writeHead(426).end());
  } catch (error) {
    const { message } = error as Error;
    throw new Error(`--tls-cert and --tls-key are not a certificate and its key (${message}).`);
  }
}

async function listening(server: Server, { host, port }: Address): Promise<Server> {
  await once(server.listen(port, host), 'listening').catch(({ message }) => {
    const reason = `Cannot listen on port ${port} of ${host}: ${message}. Choose another, or port 0 for any free one.`;
    throw new PostlaneError('LISTEN_FAILED', reason);
  });
  // A failed accept, say for lack of descriptors, leaves it listening.
  return server.on('error', () => {});
}
