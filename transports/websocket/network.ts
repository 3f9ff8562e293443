import { randomBytes } from 'node:crypto';
import { PostlaneError } from '../../mailboxes/errors.ts';
import { clearTimeout, monotonicNow, setTimeout, sleep } from '../../mailboxes/timers.ts';
import { checkOptions, checkValue, delay, show } from '../../mailboxes/validation.ts';
import { Acceptor } from './acceptor.ts';
import { type Connection, dial, type Failure } from './connection.ts';
import { authenticate, type Identity, type Role } from './handshake.ts';
import type { Link, NetworkListener } from './link.ts';
import { nodeName, nodeUrl } from './names.ts';
import { type NodeOptions, redialDelayMs, type Settings, settingsOf } from './options.ts';
import { type Outcome, Peer, type PeerHost } from './peer.ts';
import { reasonOf } from './session.ts';

/** Closing stops waiting for peers once they have read nothing for this long. */
const STALL_MS = 2000;
/** What a goodbye gets to leave, past the deadline if need be. */
const GOODBYE_MS = 50;
const OUT_OF_TIME: Failure = { kind: 'lost', reason: 'there was no answer' };

/** Starts a node's network, listening if `options` say so. Errors call the options `where`. */
export async function openNetwork(
  options: NodeOptions,
  listener: NetworkListener,
  where = 'node',
): Promise<Network> {
  const network = new Network(settingsOf(where, options), listener);
  await network.start();
  return network;
}

/** One node's links to all others. */
export class Network {
  readonly name: string;
  /** Tells this run of the node from every other under the same name. */
  readonly incarnation = randomBytes(8).toString('hex');
  private readonly settings: Settings;
  private readonly listener: NetworkListener;
  private readonly acceptor: Acceptor | undefined;
  private readonly peers = new Map<string, Peer>();
  private readonly connections = new Set<Connection>();
  private readonly stopping = new AbortController();
  private readonly host: PeerHost;
  private closed: Promise<void> | undefined;
  /** The calls of `connect` that are under way. */
  private connecting = 0;
  private peerForgotten: (() => void) | undefined;

  constructor(settings: Settings, listener: NetworkListener) {
    this.name = settings.name;
    this.settings = settings;
    this.listener = listener;
    this.acceptor =
      settings.listen &&
      new Acceptor(settings.listen, settings, listener, (connection, proven) => {
        this.meet(connection, 'acceptor', ignore, () => {
          proven();
          return undefined;
        });
      });
    const { signal } = this.stopping;
    let turn = 0;
    this.host = {
      settings,
      listener,
      get closing(): boolean {
        return signal.aborted;
      },
      nextTurn: () => ++turn,
      dial: (url, name, outcome) => {
        this.dial(url, outcome, (peer) =>
          peer.name === name ? undefined : `${show(peer.name)} answered, not ${show(name)}`,
        );
      },
      forget: (peer) => {
        if (this.peers.get(peer.name) === peer) this.peers.delete(peer.name);
        this.peerForgotten?.();
      },
    };
  }

  /** The address that peers can dial, or undefined if this node only dials out. */
  get url(): string | undefined {
    return this.settings.url ?? this.acceptor?.url;
  }

  async start(): Promise<void> {
    await this.acceptor?.start();
  }

  /**
   * The session with `name`: the current one, or a new one that can be written to at once. It
   * dials `url` or the address last known; with neither, it waits for the peer to dial. A new
   * session with a peer that `isPresumedGone` ends with its first failed dial, or after a second.
   */
  link(name: string, url?: string, isPresumedGone = false): Link {
    const known = this.peers.get(name)?.session;
    if (known?.connected) return known;
    if (!known) this.checkOpen();
    checkValue('link', 'name', name, nodeName);
    if (url !== undefined) checkValue('link', 'url', url, nodeUrl);
    if (name === this.name) {
      throw new PostlaneError('BAD_OPTION', `link: ${show(name)} is this node's own name.`);
    }
    return this.peerNamed(name).link(url, isPresumedGone);
  }

  /** Whether `name` has a session or is being dialled, as it may be by any unfinished `connect`. */
  expects(name: string): boolean {
    return this.connecting > 0 || this.peers.has(name);
  }

  /**
   * Joins the node at `url` and resolves to its name. Tries for `timeoutMs` (by default
   * `unreachableMs`), unless the two can never agree. Once joined, it is redialled until `close`.
   */
  async connect(url: string, options?: { timeoutMs?: number }): Promise<string> {
    checkValue('connect', 'url', url, nodeUrl);
    checkOptions('connect', options, { timeoutMs: delay });
    this.connecting++;
    try {
      return await this.join(url, options?.timeoutMs ?? this.settings.unreachableMs);
    } finally {
      this.connecting--;
    }
  }

  private async join(url: string, timeoutMs: number): Promise<string> {
    const deadline = monotonicNow() + timeoutMs;
    const { origin } = new URL(url);
    let met: Identity | undefined;
    let { reason } = OUT_OF_TIME;
    for (let failures = 0; ; failures++) {
      this.checkOpen();
      const failure = await this.dialWithin(url, deadline - monotonicNow(), (identity) => {
        met = identity;
      });
      if (failure?.kind === 'incompatible') {
        throw new PostlaneError('HANDSHAKE_REFUSED', `Cannot join ${origin}: ${failure.reason}.`);
      }
      if (failure) {
        if (failure !== OUT_OF_TIME) reason = failure.reason;
        const waitMs = Math.min(redialDelayMs(this.settings, failures), deadline - monotonicNow());
        await sleep(Math.max(0, waitMs), this.stopping.signal);
      }
      this.checkOpen();
      // The socket may have lost to one that the peer dialled at the same time.
      const session = met && this.peers.get(met.name)?.session;
      if (met && (!failure || (session?.connected && session.incarnation === met.incarnation))) {
        const peer = this.peerNamed(met.name);
        peer.keep(url);
        peer.review();
        return met.name;
      }
      // Timers round down, so less than a millisecond left counts as none.
      if (monotonicNow() + 2 >= deadline) {
        throw new PostlaneError(
          'UNREACHABLE',
          `Cannot join ${origin} within ${timeoutMs} ms: ${reason}. Check that a node listens there.`,
        );
      }
    }
  }

  /**
   * Lets peers read what they were sent for as long as they keep reading, says goodbye, and resolves
   * when every socket and timer is gone. It waits for none of that past `timeoutMs`.
   */
  close({ timeoutMs = Infinity }: { timeoutMs?: number } = {}): Promise<void> {
    if (!this.closed) {
      this.stopping.abort();
      // Deferred, so that a `receive` that closes the network has its frame acknowledged.
      this.closed = Promise.resolve().then(() => this.finish(monotonicNow() + timeoutMs));
    }
    return this.closed;
  }

  private async finish(deadline: number): Promise<void> {
    await this.finishSessions(deadline);
    this.acceptor?.close();
    for (const peer of [...this.peers.values()]) {
      peer.session?.end('closed', `this node closed before ${show(peer.name)} had read everything`);
    }
    // Those that are saying goodbye have no reader, and are left to finish.
    for (const connection of this.connections) {
      if (connection.reader) connection.fail({ kind: 'lost', reason: 'this node has closed' });
    }
    const graceMs = Math.min(Math.max(deadline - monotonicNow(), GOODBYE_MS), STALL_MS);
    const timer = setTimeout(() => {
      for (const connection of this.connections) connection.destroy();
    }, graceMs);
    await Promise.all([...this.connections].map(({ released }) => released));
    clearTimeout(timer);
  }

  /** Has each session end once it is acknowledged, and waits for that while there is progress. */
  private async finishSessions(deadline: number): Promise<void> {
    const sessions = (): Link[] => [...this.peers.values()].flatMap(({ session }) => session ?? []);
    for (const peer of [...this.peers.values()]) {
      peer.keep(undefined);
      peer.session?.finish();
      peer.review();
    }
    const allEnded = new AbortController();
    this.peerForgotten = () => sessions().length === 0 && allEnded.abort();
    for (let before = Infinity; sessions().length > 0; ) {
      const unread = sessions().reduce((sum, { bufferedBytes }) => sum + bufferedBytes, 0);
      const leftMs = deadline - monotonicNow();
      if (unread >= before || leftMs <= 0) return;
      before = unread;
      await sleep(Math.min(leftMs, STALL_MS), allEnded.signal);
    }
  }

  private checkOpen(): void {
    if (!this.stopping.signal.aborted) return;
    throw new PostlaneError(
      'SYSTEM_STOPPED',
      `Node ${show(this.name)} has shut down, and makes no new links.`,
      { delivery: 'not-sent' },
    );
  }

  private peerNamed(name: string): Peer {
    const peer = this.peers.get(name) ?? new Peer(name, this.host);
    this.peers.set(name, peer);
    return peer;
  }

  private dialWithin(
    url: string,
    timeoutMs: number,
    met: (peer: Identity) => undefined,
  ): Promise<Failure | undefined> {
    return new Promise((resolve) => {
      const timer = setTimeout(() => connection?.fail(OUT_OF_TIME), Math.max(1, timeoutMs));
      const outcome: Outcome = (failure) => {
        clearTimeout(timer);
        resolve(failure);
      };
      const connection = this.dial(url, outcome, met);
    });
  }

  private dial(url: string, outcome: Outcome, objection: Objection): Connection | undefined {
    let connection: Connection;
    try {
      connection = dial(url, this.settings);
    } catch (error) {
      outcome({ kind: 'incompatible', reason: reasonOf(error) });
      return undefined;
    }
    this.meet(connection, 'dialler', outcome, objection);
    return connection;
  }

  private meet(connection: Connection, role: Role, outcome: Outcome, objection: Objection): void {
    this.connections.add(connection);
    connection.released.then(() => this.connections.delete(connection));
    const report: Outcome = (failure) => {
      outcome(failure);
      if (!failure || failure.kind === 'lost') return;
      this.listener.refused({ address: connection.address, reason: failure.reason });
    };
    authenticate(connection, {
      role,
      secret: this.settings.secret,
      self: { name: this.name, incarnation: this.incarnation, url: this.url },
      proven: (identity) => {
        const reason = objection(identity);
        if (reason) connection.fail({ kind: 'refused', reason });
        else this.peerNamed(identity.name).join(connection, identity, report);
      },
      failed: report,
    });
  }
}

/** Sees a peer that has proved itself, and returns a reason if it is not wanted. */
type Objection = (peer: Identity) => string | undefined;

function ignore(): void {}
