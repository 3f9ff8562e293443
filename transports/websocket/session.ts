import { randomBytes } from 'node:crypto';
import { PostlaneError } from '../../mailboxes/errors.ts';
import type { Memory } from '../../mailboxes/memory.ts';
import {
  clearInterval,
  clearTimeout,
  queueMicrotask,
  setImmediate,
  setInterval,
  setTimeout,
} from '../../mailboxes/timers.ts';
import { show } from '../../mailboxes/validation.ts';
import type { Connection, Failure, Reader } from './connection.ts';
import {
  ABORT,
  ACK,
  controlFrame,
  FrameReader,
  GOODBYE,
  HEADER_BYTES,
  type Join,
  MAX_RECORD_BYTES,
  malformed,
  PART,
  PING,
  RECORDS,
  readHeader,
  SESSION_ID_BYTES,
} from './frames.ts';
import type { Identity } from './handshake.ts';
import type { EndReason, Link, LinkListener, NetworkListener } from './link.ts';
import type { Settings } from './options.ts';
import { ResendBuffer } from './resend-buffer.ts';

/** An acknowledgement waits this long for a frame to ride on, unless this much has arrived. */
const ACK_DELAY_MS = 5;
const ACK_AFTER_BYTES = 128 * 1024;
const MAX_REASON_LENGTH = 200;

/** What a session needs of its peer's entry, which finds it sockets. */
export interface SessionOwner {
  readonly name: string;
  /** What became of dialling it, in brackets after a space; or nothing. */
  readonly lastDial: string;
  interrupted(): void;
  ended(): void;
}

/** This node's half of a session: numbering, acknowledgements, resending and heartbeats. */
export class Session implements Link, Reader {
  readonly id = randomBytes(SESSION_ID_BYTES).toString('hex');
  /** The id of the peer's half. A session has one partner for life. */
  partner: string | undefined;
  readonly peer: string;
  incarnation: string | undefined;
  url: string | undefined;
  ended = false;
  readonly maxRecordBytes = MAX_RECORD_BYTES;

  private readonly outgoing = new ResendBuffer();
  private readonly incoming = new FrameReader();
  private readonly owner: SessionOwner;
  private readonly settings: Settings;
  private readonly listener: LinkListener;
  private readonly heartbeat: NodeJS.Timeout;
  private connection: Connection | undefined;
  private ackTimer: NodeJS.Timeout | undefined;
  private ackIsDue = false;
  private unansweredBytes = 0;
  private silentBeats = 0;
  private flushIsScheduled = false;
  private drainIsWanted = false;
  private overflowed = false;
  private finishing = false;

  constructor(owner: SessionOwner, settings: Settings, network: NetworkListener) {
    this.owner = owner;
    this.peer = owner.name;
    this.settings = settings;
    this.listener = network.session(this);
    this.heartbeat = setInterval(() => this.beat(), settings.heartbeatMs);
  }

  get connected(): boolean {
    return this.connection !== undefined;
  }

  get received(): number {
    return this.incoming.received;
  }

  get bufferedBytes(): number {
    return this.outgoing.bytes;
  }

  get hasRoom(): boolean {
    if (this.outgoing.bytes < this.settings.bufferBytes) return !this.ended;
    this.drainIsWanted = true;
    return false;
  }

  get memory(): Memory {
    return this.outgoing.memory;
  }

  get limit(): number {
    return this.outgoing.limit;
  }

  reserve(minBytes: number): number {
    if (this.overflowed) return -1;
    const offset = this.outgoing.reserve(minBytes);
    return offset >= 0 ? offset : this.reserveInNewChunk(minBytes);
  }

  publish(length: number): void {
    this.outgoing.publish(length);
    if (!this.flushIsScheduled) this.scheduleFlush();
  }

  private flush(): void {
    const { connection, outgoing } = this;
    while (connection && (outgoing.hasUnsent || this.ackIsDue) && connection.writable) {
      const { received } = this;
      connection.send(outgoing.hasUnsent ? outgoing.next(received) : controlFrame(ACK, received));
      this.ackIsDue = false;
      this.unansweredBytes = 0;
    }
  }

  reject(reason: string): void {
    this.end('malformed', `${show(this.peer)} sent bad data: ${reason}`);
  }

  /** Carries on over `connection`, on which the peer has described its half as `join`. */
  attach(connection: Connection, { incarnation, url }: Identity, join: Join): void {
    const isFirst = this.partner === undefined;
    this.partner = join.id;
    this.incarnation = incarnation;
    this.url = url;
    this.connection = connection;
    this.silentBeats = 0;
    connection.reader = this;
    try {
      this.outgoing.resumeAfter(join.received);
    } catch (error) {
      this.reject(reasonOf(error));
      return;
    }
    this.flush();
    if (isFirst) this.listener.up();
    this.reportProgress();
  }

  /** Drops the socket, if any, for a newer one. From here on `received` stands still. */
  detach(): void {
    this.connection?.destroy();
    this.connection = undefined;
  }

  /** Says goodbye as soon as everything published is acknowledged. */
  finish(): void {
    this.finishing = true;
    this.flush();
    this.reportProgress();
  }

  end(reason: EndReason, detail: string): void {
    if (this.ended) return;
    this.ended = true;
    clearInterval(this.heartbeat);
    clearTimeout(this.ackTimer);
    this.incoming.stop();
    const type = reason === 'closed' || reason === 'left' ? GOODBYE : ABORT;
    this.connection?.send(controlFrame(type, this.received, detail.slice(0, MAX_REASON_LENGTH)));
    this.connection?.close();
    this.connection = undefined;
    const unacknowledged = this.outgoing.records;
    this.outgoing.abandon();
    const delivery = this.partner === undefined ? 'not-sent' : 'unknown';
    this.owner.ended();
    this.listener.down({ reason, detail, unacknowledged, delivery });
  }

  frame(frame: Buffer): void {
    this.silentBeats = 0;
    let type: number;
    try {
      const header = readHeader(frame);
      type = header.type;
      this.outgoing.acknowledge(header.received);
      if (type < RECORDS || type > ABORT) throw malformed(`a frame of type ${type} came`);
      if (type === RECORDS || type === PART) this.incoming.read(frame, header, this.listener);
    } catch (error) {
      this.reject(reasonOf(error));
      return;
    }
    if (this.ended) return;
    if (type === RECORDS || type === PART) this.acknowledgeSoon(frame.length);
    else if (type === PING) this.acknowledgeNow();
    else if (type === GOODBYE) this.end('left', `${show(this.peer)} has shut down`);
    else if (type === ABORT) {
      const words = show(frame.toString('utf8', HEADER_BYTES));
      this.end('reset', `${show(this.peer)} ended the session, saying ${words}`);
    }
    this.reportProgress();
  }

  writable(): void {
    this.flush();
  }

  failed({ kind, reason }: Failure): void {
    this.connection = undefined;
    if (kind === 'malformed') {
      this.reject(reason);
      return;
    }
    this.owner.interrupted();
    this.listener.interrupted?.(reason);
  }

  private reserveInNewChunk(minBytes: number): number {
    if (!(minBytes <= MAX_RECORD_BYTES)) {
      throw new PostlaneError(
        'MESSAGE_TOO_LARGE',
        `A link carries at most ${MAX_RECORD_BYTES} bytes at once, not ${minBytes}. Send it in pieces.`,
        { delivery: 'not-sent' },
      );
    }
    if (this.ended) return -1;
    const { maxBufferBytes } = this.settings;
    if (this.outgoing.bytes >= maxBufferBytes) {
      this.overflowed = true;
      const detail = `${show(this.peer)} left ${maxBufferBytes} bytes (maxBufferBytes) unread`;
      queueMicrotask(() => this.end('overflow', detail));
      return -1;
    }
    const offset = this.outgoing.renew(minBytes);
    this.flush();
    return offset;
  }

  private scheduleFlush(): void {
    this.flushIsScheduled = true;
    setImmediate(() => {
      this.flushIsScheduled = false;
      this.flush();
    });
  }

  private acknowledgeSoon(bytes: number): void {
    this.unansweredBytes += bytes;
    if (this.unansweredBytes >= ACK_AFTER_BYTES) this.acknowledgeNow();
    else {
      this.ackTimer ??= setTimeout(() => {
        this.ackTimer = undefined;
        if (this.unansweredBytes > 0) this.acknowledgeNow();
      }, ACK_DELAY_MS);
    }
  }

  private acknowledgeNow(): void {
    this.ackIsDue = true;
    this.flush();
  }

  private reportProgress(): void {
    if (this.ended) return;
    if (this.drainIsWanted && this.outgoing.bytes <= this.settings.bufferBytes / 2) {
      this.drainIsWanted = false;
      this.listener.drain();
    }
    if (this.finishing && this.outgoing.bytes === 0) this.end('closed', 'this node is closing');
  }

  /**
   * Silence is counted in beats and not by the clock. However long this thread is blocked, that is
   * one beat, and the socket is read before the next.
   */
  private beat(): void {
    const { heartbeatMs, unreachableMs } = this.settings;
    const silentMs = this.silentBeats++ * heartbeatMs;
    if (silentMs >= unreachableMs) {
      const what = this.partner === undefined ? 'was not reached within' : 'was silent for';
      this.end(
        'unreachable',
        `${show(this.peer)} ${what} ${unreachableMs} ms${this.owner.lastDial}`,
      );
    } else if (silentMs >= unreachableMs / 2) {
      this.connection?.fail({ kind: 'lost', reason: `the socket was silent for ${silentMs} ms` });
    } else if (this.connection?.writable) {
      this.connection.send(controlFrame(PING, this.received));
    }
  }
}

export function reasonOf(error: unknown): string {
  return error instanceof Error ? error.message : show(error);
}
