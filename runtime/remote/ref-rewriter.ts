import { Tag } from '../../transports/codec/format.ts';
import { Decoder, Encoder } from '../../transports/codec/index.ts';
import type { Locator } from '../actor/route.ts';
import type { Request } from '../persistence/protocol.ts';
import type { ThreadRuntime } from '../threads/thread-runtime.ts';
import { arriving, leaving } from './cluster-refs.ts';
import type { RefSerializer } from './ref-serializer.ts';
import { protocolError } from './wire-format.ts';

/** A ref that is only passing through, and so needs no route. */
class UnresolvedRef {
  readonly locator: Locator;

  constructor(locator: Locator) {
    this.locator = locator;
  }
}

/** Gives each locator within an encoded value the treatment that `convert` stands for. */
export class RefRewriter {
  private readonly encoder = new Encoder({
    extension: { toWire: (value) => (value as UnresolvedRef).locator, fromWire: Object },
  });
  private readonly decoder: Decoder;

  constructor(convert: (wire: unknown) => Locator) {
    this.decoder = new Decoder({
      extension: { toWire() {}, fromWire: (wire) => new UnresolvedRef(convert(wire)) },
    });
  }

  /** Returns `bytes` themselves if they cannot hold a ref. */
  value(bytes: unknown): Uint8Array {
    if (!(bytes instanceof Uint8Array)) throw protocolError('A stored value is not bytes');
    if (!bytes.includes(Tag.EXTENSION)) return bytes;
    return this.encoder.encode(this.decoder.decode(bytes), 'payload');
  }

  request(request: Request): Request {
    const payload = this.value(request.payload);
    if (!Array.isArray(request.parcels)) return { ...request, payload };
    const parcels = request.parcels.map((each) => ({
      ...each,
      payload: this.value(each?.payload),
    }));
    return { ...request, payload, parcels };
  }

  /** What a request of this kind resolved to. */
  answer(kind: Request['kind'], answer: unknown): unknown {
    if (kind === 'ask') return this.value(answer);
    if (kind === 'watch') return answer === 'stopped' ? answer : 'failed';
    if (kind !== 'outcome') return answer;
    const { status, reply, error } = (answer ?? {}) as Record<string, unknown>;
    if (status === 'done') return { status, reply: this.value(reply) };
    return status === 'failed' ? { status, error: this.value(error) } : answer;
  }
}

/**
 * Recoverable actors keep values in the threads' encoding, whose refs are believed. On the way out
 * over a link those refs must be sealed, and on the way in checked. Give this thread's
 * `runtime` unless the far end is known to be of the same cluster.
 */
export const rewritersFor = (
  refs: RefSerializer,
  runtime?: ThreadRuntime,
): { outward: RefRewriter; inward: RefRewriter } => ({
  outward: new RefRewriter((locator) => {
    const sealed = refs.seal(locator as Locator);
    return runtime ? leaving(runtime, sealed) : sealed;
  }),
  inward: new RefRewriter((wire) =>
    runtime ? arriving(runtime, refs.check(wire)) : refs.check(wire),
  ),
});
