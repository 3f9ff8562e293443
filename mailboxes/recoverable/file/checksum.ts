import { crc32 } from 'node:zlib';

/** Below this, calling zlib costs more than the sum itself. */
const NATIVE_BYTES = 192;

/** Row n gives the remainder of a byte that is followed by n zero bytes. */
const TABLE = new Int32Array(8 * 256);
for (let byte = 0; byte < 256; byte++) {
  let sum = byte;
  for (let bit = 0; bit < 8; bit++) sum = sum & 1 ? (sum >>> 1) ^ 0xedb88320 : sum >>> 1;
  TABLE[byte] = sum;
}
for (let i = 256; i < TABLE.length; i++) {
  TABLE[i] = (TABLE[i - 256] >>> 8) ^ TABLE[TABLE[i - 256] & 0xff];
}

/** The CRC-32 of `view[start..end)`, as a signed number. */
export function valueChecksum(view: DataView, start: number, end: number): number {
  if (end - start >= NATIVE_BYTES) {
    return crc32(new Uint8Array(view.buffer, view.byteOffset + start, end - start)) | 0;
  }
  let sum = -1;
  let at = start;
  for (; at + 8 <= end; at += 8) {
    const low = sum ^ view.getInt32(at, true);
    const high = view.getInt32(at + 4, true);
    sum =
      TABLE[0x700 + (low & 0xff)] ^
      TABLE[0x600 + ((low >>> 8) & 0xff)] ^
      TABLE[0x500 + ((low >>> 16) & 0xff)] ^
      TABLE[0x400 + (low >>> 24)] ^
      TABLE[0x300 + (high & 0xff)] ^
      TABLE[0x200 + ((high >>> 8) & 0xff)] ^
      TABLE[0x100 + ((high >>> 16) & 0xff)] ^
      TABLE[high >>> 24];
  }
  for (; at < end; at++) sum = (sum >>> 8) ^ TABLE[(sum ^ view.getUint8(at)) & 0xff];
  return ~sum;
}
