import { Server as HttpServer } from 'node:http';
import { Server as HttpsServer } from 'node:https';
import { type ConnectionOptions, createSecureContext } from 'node:tls';
import { PostlaneError } from '../../mailboxes/errors.ts';
import {
  anything,
  callback,
  checkOptions,
  flag,
  integer,
  MAX_DELAY_MS,
  type Rule,
  record,
  rule,
  text,
} from '../../mailboxes/validation.ts';
import { nodeName, nodeUrl } from './names.ts';

/** A port of the node's own (0 picks one; `host` defaults to loopback), or a server to share. */
export type Listen =
  | { readonly port: number; readonly host?: string | undefined }
  | { readonly server: HttpServer | HttpsServer };

/** How a node meets its peers. */
export interface NodeOptions {
  /** Unique among the nodes that meet. */
  readonly name: string;
  /** Shared by all nodes, and never sent. Make it long and random. */
  readonly secret: string;
  /** Without it the node only dials out, and is answered over its own links. */
  readonly listen?: Listen | undefined;
  /** The address that peers should dial, if it is not the one listened on. */
  readonly url?: string | undefined;
  /** For dialling `wss://` addresses, as in `tls.connect`. */
  readonly tls?:
    | Pick<
        ConnectionOptions,
        | 'ca'
        | 'cert'
        | 'key'
        | 'passphrase'
        | 'pfx'
        | 'crl'
        | 'secureContext'
        | 'servername'
        | 'checkServerIdentity'
        | 'rejectUnauthorized'
      >
    | undefined;
  /** The silence after which a peer is unreachable. A socket gets half of it. Default 10,000. */
  readonly unreachableMs?: number | undefined;
  /** The time from opening a socket until it must carry a session. Default 5,000. */
  readonly handshakeMs?: number | undefined;
  /** The first wait before dialling again. It doubles, and is jittered. Default 50. */
  readonly minRedialMs?: number | undefined;
  /** The longest wait before dialling again. Default 2,000. */
  readonly maxRedialMs?: number | undefined;
  /** Unproven sockets held at once. One more evicts the oldest. Default 128. */
  readonly maxPendingHandshakes?: number | undefined;
  /** Unacknowledged bytes per peer at which senders wait. Default 4 MiB. */
  readonly bufferBytes?: number | undefined;
  /** Unacknowledged bytes per peer at which the session ends. Default `bufferBytes` + 256 MiB. */
  readonly maxBufferBytes?: number | undefined;
}

type Optional = 'listen' | 'url' | 'tls';
export type Settings = Required<Omit<NodeOptions, Optional>> &
  Pick<NodeOptions, Optional> & { readonly heartbeatMs: number };

const MAX_HEARTBEAT_MS = 1000;

const period = integer(1, MAX_DELAY_MS);

const networkRules: Readonly<Record<keyof NodeOptions, Rule>> = {
  name: nodeName,
  // Checked apart, since an error would show the value.
  secret: anything,
  listen: record,
  url: nodeUrl,
  tls: record,
  unreachableMs: period,
  handshakeMs: period,
  minRedialMs: period,
  maxRedialMs: period,
  maxPendingHandshakes: integer(1),
  bufferBytes: integer(1),
  maxBufferBytes: integer(1),
};

const tlsRules: Readonly<Record<keyof NonNullable<NodeOptions['tls']>, Rule>> = {
  // OpenSSL passes over text that holds no certificate, and would then trust nobody.
  ca: rule('the contents of PEM files, not their paths', (value) =>
    [value].flat().every((each) => ArrayBuffer.isView(each) || String(each).includes('-----BEGIN')),
  ),
  cert: anything,
  key: anything,
  passphrase: anything,
  pfx: anything,
  crl: anything,
  secureContext: record,
  servername: text,
  checkServerIdentity: callback,
  rejectUnauthorized: flag,
};

const httpServer = rule(
  'a server from node:http or node:https',
  (value) => value instanceof HttpServer || value instanceof HttpsServer,
);

/** Checks `options`, which errors call `where`, and fills in the defaults. */
export function settingsOf(where: string, options: NodeOptions): Settings {
  checkOptions(where, options, networkRules, ['name']);
  if (!text.accepts(options.secret)) {
    const problem = `${where}: secret must be a non-empty string. Give every node the same long, random one.`;
    throw new PostlaneError('BAD_OPTION', problem);
  }
  const { listen, unreachableMs = 10_000, bufferBytes = 4 * 2 ** 20 } = options;
  const { maxBufferBytes = bufferBytes + 256 * 2 ** 20 } = options;
  if (listen && 'server' in listen) {
    checkOptions(`${where}.listen`, listen, { server: httpServer }, ['server']);
  } else if (listen) {
    checkOptions(`${where}.listen`, listen, { port: integer(0, 65_535), host: text }, ['port']);
  }
  if (maxBufferBytes <= bufferBytes) {
    throw new PostlaneError(
      'BAD_OPTION',
      `${where}: maxBufferBytes must be more than bufferBytes (${bufferBytes}), not ${maxBufferBytes}.`,
    );
  }
  return {
    ...options,
    tls: options.tls && tlsOf(`${where}.tls`, options.tls),
    unreachableMs,
    bufferBytes,
    maxBufferBytes,
    heartbeatMs: Math.min(MAX_HEARTBEAT_MS, Math.ceil(unreachableMs / 8)),
    handshakeMs: options.handshakeMs ?? 5000,
    minRedialMs: options.minRedialMs ?? 50,
    maxRedialMs: options.maxRedialMs ?? 2000,
    maxPendingHandshakes: options.maxPendingHandshakes ?? 128,
  };
}

/** Reads the keys once, so that a bad one is found now and not at each dial. */
function tlsOf(where: string, given: NonNullable<NodeOptions['tls']>): NodeOptions['tls'] {
  checkOptions(where, given, tlsRules);
  // `tls.connect` lets an `undefined` replace its default.
  const tls = Object.fromEntries(Object.entries(given).filter(([, value]) => value !== undefined));
  try {
    return { ...tls, secureContext: given.secureContext ?? createSecureContext(tls) };
  } catch (cause) {
    const problem = `${where}: ${(cause as Error).message}. Pass the contents of each file, not its path.`;
    throw new PostlaneError('BAD_OPTION', problem, { cause });
  }
}

/** The wait after `failures` failed dials in a row: between half and all of the doubled delay. */
export function redialDelayMs({ minRedialMs, maxRedialMs }: Settings, failures: number): number {
  return (Math.min(maxRedialMs, minRedialMs * 2 ** failures) * (1 + Math.random())) / 2;
}
