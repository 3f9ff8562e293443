import { checkOptions, integer, record } from '../../mailboxes/validation.ts';

/** The size of the largest value, once encoded. */
export const DEFAULT_MAX_BYTES: number = 64 * 1024 * 1024;
/** How many containers may enclose one another. */
export const DEFAULT_MAX_DEPTH: number = 256;

/** Carries instances of classes that the codec does not know. Neither method may call the codec. */
export interface Extension {
  /** Any encodable stand-in for `value`, or `undefined` to have it refused. */
  toWire(value: object): unknown;
  /** The reverse. `wire` may come from a socket or a file, so check it and throw if it is wrong. */
  fromWire(wire: unknown): object;
}

/** Give an encoder and the decoders of its bytes the same options. */
export interface CodecOptions {
  extension?: Extension;
  /** At most 1 GiB. */
  maxBytes?: number;
  /** At most 1,024, which the call stack of any thread can hold. */
  maxDepth?: number;
}

const rules = { extension: record, maxBytes: integer(1, 2 ** 30), maxDepth: integer(1, 1024) };

/** Throws `BAD_OPTION` for an unknown option or a limit out of range. */
export function checkCodecOptions(options: CodecOptions): void {
  checkOptions('codec', options, rules);
}
