import { isAscii, isUtf8 } from 'node:buffer';

export interface Encoding {
  /** How many bytes the character at `at` takes. */
  widthAt(bytes: Buffer, at: number): number;
  codePointAt(bytes: Buffer, at: number): number;
  /** The same text in UTF-8. May change or return `bytes`. */
  toUtf8(bytes: Buffer): Buffer;
}

/** Reads up to `length` bytes of one file. The result is valid until the next call. */
export type Read = (position: number, length: number) => Buffer;

export const WIDEST_CHARACTER = 4;

// Bytes 0x80 to 0x9f. Some releases of Node's TextDecoder read Windows-1252 as Latin-1, and lose them.
const WINDOWS_EXTRAS = '€\x81‚ƒ„…†‡ˆ‰Š‹Œ\x8dŽ\x8f\x90‘’“”•–—˜™š›œ\x9džŸ';

function fromWindows(byte: number): number {
  return byte >= 0x80 && byte < 0xa0 ? WINDOWS_EXTRAS.charCodeAt(byte - 0x80) : byte;
}

/** The length of the well-formed multi-byte UTF-8 sequence at `at`, or 1 if there is none. */
function sequenceAt(bytes: Buffer, at: number): number {
  const lead = bytes[at];
  if (lead < 0xc2 || lead > 0xf4) return 1;
  const width = lead < 0xe0 ? 2 : lead < 0xf0 ? 3 : 4;
  const low = lead === 0xe0 ? 0xa0 : lead === 0xf0 ? 0x90 : 0x80;
  const high = lead === 0xed ? 0x9f : lead === 0xf4 ? 0x8f : 0xbf;
  if (at + width > bytes.length || bytes[at + 1] < low || bytes[at + 1] > high) return 1;
  for (let next = at + 2; next < at + width; next++) if (bytes[next] >> 6 !== 2) return 1;
  return width;
}

export const windows1252: Encoding = {
  widthAt: () => 1,
  codePointAt: (bytes, at) => fromWindows(bytes[at]),
  toUtf8: (bytes) =>
    Buffer.from(
      bytes
        .toString('latin1')
        .replace(/[\x80-\x9f]/g, (extra) => WINDOWS_EXTRAS[extra.charCodeAt(0) - 0x80]),
    ),
};

/** UTF-8, with any stray byte read as Windows-1252: what pasting one into the other leaves. */
export const utf8: Encoding = {
  widthAt: sequenceAt,
  codePointAt(bytes, at) {
    const width = sequenceAt(bytes, at);
    if (width === 1) return fromWindows(bytes[at]);
    return bytes.toString('utf8', at, at + width).codePointAt(0) as number;
  },
  toUtf8(bytes) {
    if (isUtf8(bytes)) return bytes;
    const repaired = Buffer.allocUnsafe(bytes.length * 3);
    let length = 0;
    for (let at = 0; at < bytes.length; ) {
      const end = at + sequenceAt(bytes, at);
      if (end === at + 1 && bytes[at] >= 0x80) {
        length += repaired.write(String.fromCharCode(fromWindows(bytes[at++])), length);
      }
      while (at < end) repaired[length++] = bytes[at++];
    }
    return repaired.subarray(0, length);
  },
};

function utf16(order: 'little' | 'big'): Encoding {
  const unitAt = (bytes: Buffer, at: number): number => {
    if (at + 2 > bytes.length) return 0xfffd;
    return order === 'big' ? bytes.readUInt16BE(at) : bytes.readUInt16LE(at);
  };
  const isPair = (bytes: Buffer, at: number): boolean =>
    (unitAt(bytes, at) & 0xfc00) === 0xd800 && (unitAt(bytes, at + 2) & 0xfc00) === 0xdc00;
  return {
    widthAt: (bytes, at) => (isPair(bytes, at) ? 4 : 2),
    codePointAt(bytes, at) {
      if (!isPair(bytes, at)) return unitAt(bytes, at);
      return 0x10000 + ((unitAt(bytes, at) & 0x3ff) << 10) + (unitAt(bytes, at + 2) & 0x3ff);
    },
    toUtf8(bytes) {
      const units = bytes.subarray(0, bytes.length - (bytes.length % 2));
      return Buffer.from((order === 'big' ? units.swap16() : units).toString('utf16le'));
    },
  };
}

const utf16le = utf16('little');
const utf16be = utf16('big');
const HEAD_BYTES = 8192;

/** What a file's first bytes say: a byte-order mark, a NUL character (binary), or nothing. */
export function sniff(read: Read): Encoding | 'binary' | 'unmarked' {
  const head = read(0, HEAD_BYTES);
  const mark = head.toString('hex', 0, 3);
  if (mark.startsWith('fffe') || mark.startsWith('feff')) {
    for (let at = 2; at + 2 <= head.length; at += 2) {
      if (head.readUInt16LE(at) === 0) return 'binary';
    }
    return mark.startsWith('fffe') ? utf16le : utf16be;
  }
  if (head.includes(0)) return 'binary';
  return mark === 'efbbbf' ? utf8 : 'unmarked';
}

const SURVEY_BLOCK_BYTES = 65_536;
const SURVEY_VOTES = 256;

/**
 * Tells UTF-8 from Windows-1252 by a vote among a file's first characters outside ASCII, however
 * late they come. One character is not enough: `ß“` in Windows-1252 is also well-formed UTF-8.
 */
export function survey(read: Read): Encoding {
  let sequences = 0;
  let strays = 0;
  for (let position = 0; sequences + strays < SURVEY_VOTES; ) {
    const bytes = read(position, SURVEY_BLOCK_BYTES + WIDEST_CHARACTER);
    if (bytes.length === 0) break;
    const end = Math.min(bytes.length, SURVEY_BLOCK_BYTES);
    let at = isAscii(bytes) ? end : 0;
    while (at < end) {
      const width = sequenceAt(bytes, at);
      if (width > 1) sequences++;
      else if (bytes[at] >= 0x80) strays++;
      at += width;
    }
    position += at;
  }
  return sequences > strays ? utf8 : windows1252;
}
