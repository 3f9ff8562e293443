import {
  DEFAULT_MAX_BYTES,
  DEFAULT_MAX_DEPTH,
  Decoder,
  Encoder,
  type Extension,
} from '../../transports/codec/index.ts';
import type { Sink } from '../../transports/threads/inbox-writer.ts';
import { PartialErrorCopy } from './partial-error-copy.ts';

/** A message's name, if it has one, and its value, already encoded. */
export interface Encoded {
  readonly name: Uint8Array;
  readonly value: Uint8Array;
}

const NOTHING = new Uint8Array(0);
/** With less room than this after the header, writing in place is not worth a try. */
const WORTH_TRYING_BYTES = 128;

const ENVELOPE_LIMITS = { maxBytes: DEFAULT_MAX_BYTES + 2 ** 20, maxDepth: DEFAULT_MAX_DEPTH + 8 };

/** One thread's codec, and the ways it writes a message into a record. */
export class Serializer {
  readonly encoder: Encoder;
  readonly decoder: Decoder;
  /** The length of the record last written, header included. */
  length = 0;
  /** Counts calls of `write`, and wraps. */
  written = 0;

  private readonly refs: Extension;
  private roomier: Serializer | undefined = undefined;

  constructor(refs: Extension, limits?: typeof ENVELOPE_LIMITS) {
    this.refs = refs;
    this.encoder = new Encoder({ extension: refs, ...limits });
    this.decoder = new Decoder({ extension: refs, ...limits });
  }

  /** For the runtime's own calls, which may wrap a value that is itself at the limits. */
  get envelopes(): Serializer {
    this.roomier ??= new Serializer(this.refs, ENVELOPE_LIMITS);
    return this.roomier;
  }

  copy(value: unknown, root: string): unknown {
    return this.decoder.decode(this.encoder.encode(value, root));
  }

  encode(name: string | undefined, value: unknown, root: string): Encoded {
    const { encoder } = this;
    return {
      name: name === undefined ? NOTHING : encoder.encode(name, 'name'),
      value: encoder.encode(value, root),
    };
  }

  /**
   * Reserves a record and writes a message after its header. Returns the record's offset, or -1
   * for lack of room. The caller fills in the header and publishes `length` bytes.
   */
  write(
    sink: Sink,
    headerBytes: number,
    name: string | undefined,
    value: unknown,
    root: string,
  ): number {
    this.written = (this.written + 1) & 0xffff;
    const offset = sink.reserve(headerBytes + WORTH_TRYING_BYTES);
    if (offset >= 0) {
      const { memory, limit } = sink;
      let end = offset + headerBytes;
      if (name !== undefined) end = this.encoder.writeString(name, memory, end, limit);
      if (end >= 0) end = this.encoder.write(value, memory, end, limit, root);
      this.length = end - offset;
      if (end >= 0) return offset;
    }
    return this.writeEncoded(sink, headerBytes, this.encode(name, value, root));
  }

  /** `write` for a message that is already encoded. */
  writeEncoded(sink: Sink, headerBytes: number, { name, value }: Encoded): number {
    this.length = headerBytes + name.length + value.length;
    const offset = sink.reserve(this.length);
    if (offset < 0) return offset;
    sink.memory.bytes.set(name, offset + headerBytes);
    sink.memory.bytes.set(value, offset + headerBytes + name.length);
    return offset;
  }

  /** `error` itself if it can be copied. Otherwise as much of it as can be: it must arrive. */
  portable(error: unknown): unknown {
    if (this.canCopy(error)) return error;
    return new PartialErrorCopy((value) => this.canCopy(value)).of(error);
  }

  canCopy(value: unknown): boolean {
    try {
      this.encoder.encode(value, 'value');
      return true;
    } catch {
      return false;
    }
  }
}
