import { once } from 'node:events';
import { createServer, type IncomingMessage, type Server } from 'node:http';
import { isIPv6, type Socket } from 'node:net';
import { hostname } from 'node:os';
import { Server as TlsServer } from 'node:tls';
import { PostlaneError } from '../../mailboxes/errors.ts';
import { clearTimeout, setTimeout } from '../../mailboxes/timers.ts';
import { Connection, SOCKET_OPTIONS, SUBPROTOCOL } from './connection.ts';
import { MAX_HELLO_BYTES } from './handshake.ts';
import type { NetworkListener } from './link.ts';
import { nodeUrl } from './names.ts';
import type { Listen, Settings } from './options.ts';
import { reasonOf } from './session.ts';
import { claimUpgrades } from './upgrades.ts';
import { WebSocketServer } from './ws.ts';

const MAX_HTTP_HEADER_BYTES = 8192;
/** A hello, a proof and their framing. */
const MAX_UNPROVEN_BYTES = MAX_HELLO_BYTES + 256;

/** Takes an upgraded socket, and calls `proven` if its far end knows the secret. */
type Accept = (connection: Connection, proven: () => void) => void;

interface Stranger {
  readonly address: string;
  readonly deadline: NodeJS.Timeout;
  connection?: Connection;
}

/** A socket that has closed has neither part. */
const addressOf = (host = 'unknown', port = 0): string =>
  `${isIPv6(host) ? `[${host}]` : host}:${port}`;

/** A node's listening side. It bounds what strangers can hold: sockets, time and bytes. */
export class Acceptor {
  private readonly listen: Listen;
  private readonly settings: Settings;
  private readonly listener: NetworkListener;
  private readonly accept: Accept;
  private readonly server: Server;
  private readonly unclaim: () => void;
  private readonly upgrader = new WebSocketServer({
    ...SOCKET_OPTIONS,
    noServer: true,
    clientTracking: false,
  });
  /** Sockets that have not proved the secret, oldest first. */
  private readonly strangers = new Map<Socket, Stranger>();

  constructor(listen: Listen, settings: Settings, listener: NetworkListener, accept: Accept) {
    this.listen = listen;
    this.settings = settings;
    this.listener = listener;
    this.accept = accept;
    this.server = 'server' in listen ? listen.server : this.createOwnServer();
    this.unclaim = claimUpgrades(this.server, this.upgrade, (socket) => {
      if (!this.strangers.has(socket)) this.watch(socket);
      this.turnAway(socket, `the upgrade does not ask for the subprotocol ${SUBPROTOCOL}`);
    });
    this.upgrader.on('wsClientError', ({ message }, socket) => {
      this.turnAway(socket as Socket, `bad upgrade: ${message}`);
    });
  }

  /** Undefined while a shared server has no port, or if no URL can hold the address (`fe80::1%en0`). */
  get url(): string | undefined {
    const bound = this.server.address();
    if (bound === null || typeof bound === 'string') return undefined;
    const isWildcard = bound.address === '::' || bound.address === '0.0.0.0';
    const host = isWildcard ? hostname() : bound.address;
    const scheme = this.server instanceof TlsServer ? 'wss' : 'ws';
    const url = `${scheme}://${addressOf(host, bound.port)}`;
    return nodeUrl.accepts(url) ? url : undefined;
  }

  async start(): Promise<void> {
    if ('server' in this.listen) return;
    const { port, host = '127.0.0.1' } = this.listen;
    try {
      // Otherwise the workers of node:cluster share one port, and each answers for the others.
      await once(this.server.listen({ port, host, exclusive: true }), 'listening');
    } catch (cause) {
      throw new PostlaneError(
        'LISTEN_FAILED',
        `Cannot listen on port ${port} of ${host}: ${reasonOf(cause)}. Choose another, or port 0 for any free one.`,
        { cause },
      );
    }
    this.server.on('error', ({ message }) => {
      this.listener.refused({
        address: addressOf(host, port),
        reason: `cannot accept: ${message}`,
      });
    });
  }

  /** Stops accepting. A shared server is left running. */
  close(): void {
    this.unclaim();
    if (!('server' in this.listen)) this.server.close();
    for (const socket of this.strangers.keys()) {
      this.release(socket);
      socket.destroy();
    }
  }

  private createOwnServer(): Server {
    const server = createServer({ maxHeaderSize: MAX_HTTP_HEADER_BYTES }, (_, response) => {
      response.writeHead(426, { connection: 'close', upgrade: 'websocket' });
      response.end('This is a postlane node.\n');
    });
    server.on('connection', (socket) => this.watch(socket));
    server.on('clientError', ({ code, message }: NodeJS.ErrnoException, socket) => {
      if (code?.startsWith('HPE_')) this.turnAway(socket as Socket, `bad request: ${message}`);
      else socket.destroy();
    });
    return server;
  }

  private watch(socket: Socket): Stranger {
    const { handshakeMs, maxPendingHandshakes } = this.settings;
    if (this.strangers.size >= maxPendingHandshakes) {
      // Refusing the newcomer would let a few idle sockets lock every real peer out.
      const [oldest] = this.strangers.keys();
      this.turnAway(oldest, `over ${maxPendingHandshakes} handshakes are pending`);
    }
    const stranger = {
      address: addressOf(socket.remoteAddress, socket.remotePort),
      deadline: setTimeout(
        () => this.turnAway(socket, `the handshake took over ${handshakeMs} ms`),
        handshakeMs,
      ),
    };
    this.strangers.set(socket, stranger);
    socket.once('close', () => this.release(socket));
    return stranger;
  }

  private release(socket: Socket): void {
    clearTimeout(this.strangers.get(socket)?.deadline);
    this.strangers.delete(socket);
  }

  private turnAway(socket: Socket, reason: string): void {
    const stranger = this.strangers.get(socket);
    this.release(socket);
    if (stranger?.connection) stranger.connection.fail({ kind: 'refused', reason });
    else if (stranger) this.listener.refused({ address: stranger.address, reason });
    socket.destroy();
  }

  private readonly upgrade = (request: IncomingMessage, socket: Socket, head: Buffer): void => {
    const stranger = this.strangers.get(socket) ?? this.watch(socket);
    this.upgrader.handleUpgrade(request, socket, head, (webSocket) => {
      let bytes = 0;
      // Runs after `ws` has read the chunk, so one that completes the proof is not held against it.
      const count = ({ length }: Buffer): void => {
        bytes += length;
        if (bytes > MAX_UNPROVEN_BYTES && this.strangers.has(socket)) {
          this.turnAway(socket, `the handshake is over ${MAX_UNPROVEN_BYTES} bytes`);
        }
      };
      socket.on('data', count);
      stranger.connection = new Connection(webSocket, stranger.address, this.settings.handshakeMs);
      this.accept(stranger.connection, () => {
        socket.off('data', count);
        this.release(socket);
      });
    });
  };
}
