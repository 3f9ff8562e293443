import { clearTimeout, setTimeout } from '../../mailboxes/timers.ts';
import { show } from '../../mailboxes/validation.ts';
import type { Connection, Failure } from './connection.ts';
import { ACCEPT, type Join, joinFrame, OFFER, readJoin, STALE } from './frames.ts';
import type { Identity } from './handshake.ts';
import type { NetworkListener } from './link.ts';
import { redialDelayMs, type Settings } from './options.ts';
import { reasonOf, Session, type SessionOwner } from './session.ts';

/** Called once for each socket: with nothing when it carries a session, or with why it never will. */
export type Outcome = (failure?: Failure) => void;

/** What a peer's entry needs of its network. */
export interface PeerHost {
  readonly settings: Settings;
  readonly listener: NetworkListener;
  readonly closing: boolean;
  /** A number higher than any that this incarnation has used. */
  nextTurn(): number;
  dial(url: string, name: string, outcome: Outcome): void;
  forget(peer: Peer): void;
}

/** A peer that is presumed gone is dialled after at most this pause, which paces eager callers. */
const TRIAL_PAUSE_MS = 50;
/** How long it has to answer that dial, or to dial this node. */
const TRIAL_MS = 1000;

const SUPERSEDED: Failure = { kind: 'lost', reason: 'a newer socket took its place' };

/**
 * Everything about one other node: its session, the one socket that carries it, and redialling.
 *
 * Of two nodes, the one whose name sorts first chooses the socket, whoever dialled. It always
 * takes the newest, since a peer dials only when it thinks the old one dead. Its offers are
 * numbered, so the other node settles on the same socket in whatever order they arrive.
 */
export class Peer implements SessionOwner {
  readonly name: string;
  session: Session | undefined;
  private readonly host: PeerHost;
  private lastFailure: string | undefined;
  /** Given to `connect`: dialled until shutdown, and before any other address. */
  private keptUrl: string | undefined;
  /** Dialled only while there is a session. */
  private knownUrl: string | undefined;
  private offered: Connection | undefined;
  private lastOffer = { incarnation: '', turn: 0 };
  private redial: NodeJS.Timeout | undefined;
  /** Set while a session with a peer that is presumed gone has yet to come up. */
  private trial: NodeJS.Timeout | undefined;
  private dialling = false;
  /** Proven sockets that do not carry the session yet. */
  private joining = 0;
  private failures = 0;

  constructor(name: string, host: PeerHost) {
    this.name = name;
    this.host = host;
  }

  get lastDial(): string {
    if (this.lastFailure) return ` (last dial: ${this.lastFailure})`;
    return (this.keptUrl ?? this.knownUrl) ? '' : ' (no address is known to dial)';
  }

  /** The current session, or a new one that dials: only once, if the peer `isPresumedGone`. */
  link(url: string | undefined, isPresumedGone: boolean): Session {
    if (isPresumedGone && this.session === undefined) {
      this.trial = setTimeout(() => this.giveUp('has not come back'), TRIAL_MS);
      clearTimeout(this.redial);
      this.redial = undefined;
    }
    const hadNoAddress = this.session === undefined || this.knownUrl === undefined;
    if (hadNoAddress) this.knownUrl = url ?? this.knownUrl;
    const session = this.currentSession();
    if (hadNoAddress && this.failures === 0 && !this.trial) this.dialNow();
    else this.review();
    return session;
  }

  keep(url: string | undefined): void {
    this.keptUrl = url;
  }

  /** Takes over a socket on which the peer has just proved itself. */
  join(connection: Connection, identity: Identity, outcome: Outcome): void {
    this.joining++;
    const failed = (failure: Failure): void => {
      this.joining--;
      if (this.offered === connection) this.offered = undefined;
      outcome(failure);
      this.review();
    };
    const expect = (types: number[], read: (join: Join) => void): void => {
      const frame = (bytes: Buffer): void => {
        let join: Join;
        try {
          join = readJoin(bytes, ...types);
        } catch (error) {
          connection.fail({ kind: 'malformed', reason: reasonOf(error) });
          return;
        }
        read(join);
      };
      connection.reader = { frame, failed };
    };
    const settle = (session: Session, join: Join): void => {
      this.joining--;
      this.offered = this.lastFailure = undefined;
      this.failures = 0;
      this.endTrial();
      this.knownUrl = identity.url ?? this.knownUrl;
      connection.established();
      outcome();
      session.attach(connection, identity, join);
      this.review();
    };

    if (this.host.settings.name < this.name) {
      let session: Session | undefined;
      expect([ACCEPT, STALE], (join) => {
        if (!session) return;
        const isStale = join.type === STALE || (session.partner ?? join.id) !== join.id;
        if (isStale) this.retire(session, identity);
        if (join.type === STALE) session = this.offer(connection, identity);
        else if (session.ended) connection.fail(SUPERSEDED);
        else settle(session, join);
      });
      session = this.offer(connection, identity);
    } else {
      expect([OFFER], (join) => {
        const session = this.answer(connection, identity, join);
        if (session) settle(session, join);
      });
    }
  }

  interrupted(): void {
    this.review();
  }

  ended(): void {
    this.session = undefined;
    this.endTrial();
    this.review();
  }

  /** Starts or stops redialling as the state asks, and lets go of a peer that nobody wants. */
  review(): void {
    if (!this.urlToDial()) {
      clearTimeout(this.redial);
      this.redial = undefined;
    } else if (!this.dialling) {
      const { settings } = this.host;
      const delayMs = this.trial
        ? Math.min(settings.minRedialMs, TRIAL_PAUSE_MS)
        : redialDelayMs(settings, this.failures);
      this.redial ??= setTimeout(() => this.dialNow(), delayMs);
    }
    if (!this.session && !this.keptUrl && this.joining === 0) this.host.forget(this);
  }

  private currentSession(): Session {
    this.session ??= new Session(this, this.host.settings, this.host.listener);
    return this.session;
  }

  private offer(connection: Connection, identity: Identity): Session | undefined {
    if (!this.admits(connection, identity)) return undefined;
    const older = this.offered;
    this.offered = connection;
    if (older !== connection) older?.fail(SUPERSEDED);
    const session = this.currentSession();
    session.detach();
    connection.send(describe(session, OFFER, this.host.nextTurn()));
    return session;
  }

  /** Returns the session if the offer is accepted. */
  private answer(connection: Connection, identity: Identity, offer: Join): Session | undefined {
    const { incarnation, turn } = this.lastOffer;
    if (incarnation === identity.incarnation && offer.number <= turn) {
      connection.fail(SUPERSEDED);
      return undefined;
    }
    if (!this.admits(connection, identity)) return undefined;
    this.lastOffer = { incarnation: identity.incarnation, turn: offer.number };
    const old = this.session;
    if (old?.partner !== undefined && old.partner !== offer.id) this.retire(old, identity);
    if (offer.partner !== undefined && offer.partner !== this.session?.id) {
      connection.send(joinFrame({ ...offer, type: STALE }));
      return undefined;
    }
    if (!this.admits(connection, identity)) return undefined;
    const session = this.currentSession();
    session.detach();
    connection.send(describe(session, ACCEPT, 0));
    return session;
  }

  /** Refuses a namesake while the node it would replace still has a socket, lest they take turns. */
  private admits(connection: Connection, { incarnation }: Identity): boolean {
    const { session } = this;
    let reason: string;
    if (this.host.closing && !session) reason = 'the node is shutting down';
    else if (session?.connected && session.incarnation !== incarnation) {
      reason = `another node named ${show(this.name)} is still connected`;
    } else return true;
    connection.fail({ kind: 'refused', reason });
    return false;
  }

  private retire(session: Session, { incarnation }: Identity): void {
    session.detach();
    if (session.incarnation === incarnation) {
      session.end('reset', `${show(this.name)} had given this node up as unreachable`);
    } else session.end('restarted', `${show(this.name)} has restarted`);
  }

  private giveUp(what: string): void {
    this.endTrial();
    // A socket has proved itself, so the peer is back.
    if (this.joining > 0) return;
    this.session?.end('unreachable', `${show(this.name)} ${what}${this.lastDial}`);
  }

  private endTrial(): void {
    clearTimeout(this.trial);
    this.trial = undefined;
  }

  private urlToDial(): string | undefined {
    if (this.offered || this.session?.connected) return undefined;
    if (this.session) return this.keptUrl ?? this.knownUrl;
    return this.host.closing ? undefined : this.keptUrl;
  }

  private dialNow(): void {
    clearTimeout(this.redial);
    this.redial = undefined;
    const url = this.urlToDial();
    if (!url || this.dialling) return;
    const { trial } = this;
    this.dialling = true;
    this.host.dial(url, this.name, (failure) => {
      this.dialling = false;
      if (!failure) {
        // An address that works from here beats the one that the peer advertises.
        this.knownUrl = url;
        return;
      }
      this.lastFailure = failure.reason;
      this.failures++;
      // A session that has been up waits: the peer may still dial this node, and carry it on.
      if (failure.kind === 'incompatible' && !this.session?.partner)
        this.giveUp('cannot be joined');
      else if (trial && trial === this.trial) this.giveUp('has not come back');
      this.review();
    });
  }
}

function describe({ id, partner, received }: Session, type: number, number: number): Buffer {
  return joinFrame({ type, number, received, id, partner });
}
