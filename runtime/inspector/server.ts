import { createHash, timingSafeEqual } from 'node:crypto';
import { once } from 'node:events';
import { createServer, type IncomingMessage, type Server, type ServerResponse } from 'node:http';
import type { AddressInfo } from 'node:net';
import type { Logger } from 'pino';
import { PostlaneError } from '../../mailboxes/errors.ts';
import { loadAssets } from './assets.ts';
import { parseQuery } from './query.ts';
import type { View } from './view.ts';

interface Answer {
  readonly status: number;
  readonly type: string;
  readonly body: string;
}

const HEADERS = {
  'content-security-policy':
    "default-src 'none'; script-src 'self'; style-src 'self'; connect-src 'self'; img-src 'self'; " +
    "base-uri 'none'; form-action 'none'; frame-ancestors 'none'; " +
    "require-trusted-types-for 'script'; trusted-types 'none'",
  'cross-origin-opener-policy': 'same-origin',
  'cross-origin-resource-policy': 'same-origin',
  'x-content-type-options': 'nosniff',
  'referrer-policy': 'no-referrer',
  'cache-control': 'no-store',
  allow: 'GET',
};

/** A thread runtime that points its own name at loopback still sends that name. Any port: it may be forwarded. */
const LOOPBACK = /^(localhost|127\.0\.0\.1|\[::1\])(:\d{1,5})?$/i;
const MAX_CONNECTIONS = 64;
/** Each answer takes a walk over all actors. */
const MAX_IN_PROGRESS = 8;
const REQUEST_MS = 10_000;

const refusal = (status: number, body: string): Answer => ({ status, type: 'text/plain', body });
const digest = (text: string): Buffer => createHash('sha256').update(text).digest();

/** The inspector's HTTP side. The page's own files hold no data, and need no token. */
export class InspectorServer {
  private readonly view: View;
  private readonly authorization: Buffer;
  private readonly logger: Logger;
  private readonly server: Server;
  private readonly assets = loadAssets();
  private inProgress = 0;
  private closed: Promise<void> | undefined = undefined;

  constructor(view: View, token: string, logger: Logger) {
    this.view = view;
    this.authorization = digest(`Bearer ${token}`);
    this.logger = logger;
    const limits = { headersTimeout: REQUEST_MS, requestTimeout: REQUEST_MS };
    this.server = createServer(limits, (request, response) => this.serve(request, response));
    this.server.maxConnections = MAX_CONNECTIONS;
  }

  /** Resolves to the origin. */
  async listen(host: string, port: number): Promise<string> {
    const { server } = this;
    await once(server.listen(port, host), 'listening').catch((cause) => {
      const text = `openInspector: cannot listen on port ${port} of ${host} (${cause.code}). Choose another port, or leave it out for a free one.`;
      throw new PostlaneError('LISTEN_FAILED', text, { cause });
    });
    server.on('error', (err) => this.logger.warn({ err }, 'The inspector lost a connection'));
    const bound = (server.address() as AddressInfo).port;
    return `http://${host.includes(':') ? `[${host}]` : host}:${bound}`;
  }

  close(): Promise<void> {
    this.closed ??= new Promise((resolve) => {
      this.server.close(() => resolve());
      this.server.closeAllConnections();
    });
    return this.closed;
  }

  private async serve(request: IncomingMessage, response: ServerResponse): Promise<void> {
    const { status, type, body } = await this.answer(request).catch((err) => {
      this.logger.error({ err }, 'The inspector could not answer');
      return refusal(500, 'The inspector could not answer. See the log.');
    });
    response.writeHead(status, { ...HEADERS, 'content-type': `${type}; charset=utf-8` }).end(body);
  }

  private async answer({ method, url = '', headers }: IncomingMessage): Promise<Answer> {
    if (!LOOPBACK.test(headers.host ?? '')) return refusal(403, 'Use localhost or 127.0.0.1.');
    if (method !== 'GET') return refusal(405, 'The inspector is read-only.');
    const [path, search] = url.split('?', 2);
    const asset = this.assets.get(path);
    if (asset) return { status: 200, ...asset };
    // Digests have one length, so the time taken says nothing about the token.
    if (!timingSafeEqual(digest(headers.authorization ?? ''), this.authorization)) {
      return refusal(401, 'The token is missing or wrong.');
    }
    if (path === '/api/state') return this.look(() => this.view.state());
    if (path !== '/api/actors') return refusal(404, 'There is no such page.');
    const query = parseQuery(new URLSearchParams(search).get('lists'));
    return query
      ? this.look(() => this.view.pages(query))
      : refusal(400, 'The lists are malformed.');
  }

  private async look(gather: () => Promise<unknown>): Promise<Answer> {
    if (this.inProgress >= MAX_IN_PROGRESS) return refusal(429, 'Too many requests at once.');
    this.inProgress++;
    try {
      return { status: 200, type: 'application/json', body: JSON.stringify(await gather()) };
    } finally {
      this.inProgress--;
    }
  }
}
