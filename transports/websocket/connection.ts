import type { ClientOptions, WebSocket as Socket } from 'ws';
import { clearTimeout, setTimeout } from '../../mailboxes/timers.ts';
import { MAX_FRAME_BYTES } from './frames.ts';
import type { Settings } from './options.ts';
import { WebSocket } from './ws.ts';

export const SUBPROTOCOL = 'postlane';

export const SOCKET_OPTIONS = {
  maxPayload: MAX_FRAME_BYTES,
  perMessageDeflate: false,
  // Text frames are refused unread.
  skipUTF8Validation: true,
} as const;

const CLOSE_NORMAL = 1000;
const CLOSE_REFUSED = 4000;
const CLOSE_REFUSED_FOR_GOOD = 4001;
const MAX_CLOSE_REASON_BYTES = 123;
/** How long the peer has to answer a close before the socket is destroyed. */
const LINGER_MS = 500;
/** What may wait in the socket. The rest waits in the resend buffer, where it is counted. */
const SOCKET_BUFFER_BYTES = 2 ** 20;

/** Why a connection ended. */
export interface Failure {
  /**
   * `'lost'`: the network's doing. `'refused'`: one side's decision, which may change.
   * `'incompatible'`: one that will not. `'malformed'`: the peer broke the WebSocket rules.
   */
  readonly kind: 'lost' | 'refused' | 'incompatible' | 'malformed';
  readonly reason: string;
}

/** Whoever reads a connection now: the handshake, then the peer's join, then a session. */
export interface Reader {
  frame(frame: Buffer): void;
  /** Called at most once, and last. */
  failed(failure: Failure): void;
  writable?(): void;
}

/** One WebSocket, which carries binary frames and must be `established` within `handshakeMs`. */
export class Connection {
  readonly address: string;
  /** Resolves when the socket holds nothing open. */
  readonly released: Promise<void>;
  reader: Reader | undefined;
  private readonly socket: Socket;
  private timer: NodeJS.Timeout;
  private over = false;
  private blocked = false;

  constructor(socket: Socket, address: string, handshakeMs: number) {
    this.socket = socket;
    this.address = address;
    this.timer = setTimeout(
      () => this.fail({ kind: 'refused', reason: `the handshake took over ${handshakeMs} ms` }),
      handshakeMs,
    );
    socket.on('message', (frame: Buffer, isBinary) => {
      if (isBinary) this.reader?.frame(frame);
      else this.fail({ kind: 'malformed', reason: 'a text frame came' });
    });
    socket.on('error', ({ code, message }: NodeJS.ErrnoException) => {
      const kind = code?.startsWith('WS_ERR_') ? 'malformed' : kindOfSocketError(code);
      this.fail({ kind, reason: message || String(code) });
    });
    this.released = new Promise((resolve) => {
      socket.on('close', (code, reason) => {
        this.fail(failureOfClose(code, reason));
        clearTimeout(this.timer);
        resolve();
      });
    });
  }

  /** False while the socket is backed up, and then the reader's `writable` follows. */
  get writable(): boolean {
    this.blocked = this.socket.bufferedAmount >= SOCKET_BUFFER_BYTES;
    return !this.blocked;
  }

  whenOpen(opened: () => void): void {
    if (this.socket.readyState === WebSocket.OPEN) opened();
    else this.socket.once('open', opened);
  }

  established(): void {
    clearTimeout(this.timer);
  }

  send(frame: Buffer): void {
    this.socket.send(frame, this.written);
  }

  /** Ends the connection and tells its reader. A refusal's reason goes to the peer too. */
  fail(failure: Failure): void {
    const { reader } = this;
    if (failure.kind === 'lost') this.destroy();
    else {
      const code = failure.kind === 'incompatible' ? CLOSE_REFUSED_FOR_GOOD : CLOSE_REFUSED;
      this.close(code, printable(failure.reason).slice(0, MAX_CLOSE_REASON_BYTES));
    }
    reader?.failed(failure);
  }

  /** Closes after what has been sent. The reader hears no more. */
  close(code: number = CLOSE_NORMAL, reason = ''): void {
    if (this.over) return;
    this.detach();
    this.timer = setTimeout(() => this.socket.terminate(), LINGER_MS);
    this.socket.close(code, reason);
  }

  /** Closes at once. The reader hears no more. */
  destroy(): void {
    this.detach();
    this.socket.terminate();
  }

  private detach(): void {
    this.over = true;
    this.reader = undefined;
    clearTimeout(this.timer);
  }

  private readonly written = (): void => {
    if (this.blocked && this.writable) this.reader?.writable?.();
  };
}

/** Opens a connection to `url`, following no redirect. Throws if Node will not request it. */
export function dial(url: string, { tls, handshakeMs }: Settings): Connection {
  const socket = new WebSocket(url, SUBPROTOCOL, {
    ...(tls as ClientOptions),
    ...SOCKET_OPTIONS,
    // With a mask of zeros `ws` neither copies nor rewrites the frame, on either side.
    generateMask: (mask) => mask.fill(0),
  });
  return new Connection(socket, new URL(url).origin, handshakeMs);
}

/** An HTTP answer other than the upgrade has no code, and is a refusal. */
function kindOfSocketError(code: string | undefined): Failure['kind'] {
  if (code === undefined) return 'refused';
  return /CERT|UNABLE_TO_VERIFY|ERR_SSL|EPROTO/.test(code) ? 'incompatible' : 'lost';
}

const printable = (text: string): string => text.replace(/[^ -~]/g, '?');

function failureOfClose(code: number, reason: Buffer): Failure {
  if (code !== CLOSE_REFUSED && code !== CLOSE_REFUSED_FOR_GOOD) {
    return { kind: 'lost', reason: `the socket closed with code ${code}` };
  }
  return {
    kind: code === CLOSE_REFUSED ? 'refused' : 'incompatible',
    reason: `the peer said "${printable(reason.toString())}"`,
  };
}
