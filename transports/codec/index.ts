export { Decoder } from './decoder.ts';
export { Encoder } from './encoder.ts';
export {
  type CodecOptions,
  DEFAULT_MAX_BYTES,
  DEFAULT_MAX_DEPTH,
  type Extension,
} from './options.ts';
