// Stored text is CESU-8: each UTF-16 unit is encoded by itself, by UTF-8's rules. Unlike UTF-8 it
// keeps lone surrogates, so different strings never have the same bytes.

/** The most bytes that one UTF-16 unit takes. */
export const MAX_UNIT_BYTES = 3;

/** Writes `text` at `at`, where there must be room, and returns where it ends. */
export function writeText(text: string, bytes: Uint8Array, at: number): number {
  for (let i = 0; i < text.length; i++) {
    const unit = text.charCodeAt(i);
    if (unit < 0x80) {
      bytes[at++] = unit;
      continue;
    }
    if (unit < 0x800) {
      bytes[at++] = 0xc0 | (unit >> 6);
    } else {
      bytes[at++] = 0xe0 | (unit >> 12);
      bytes[at++] = 0x80 | ((unit >> 6) & 0x3f);
    }
    bytes[at++] = 0x80 | (unit & 0x3f);
  }
  return at;
}

export function readText(bytes: Buffer, start = 0, end: number = bytes.length): string {
  let at = start;
  while (at < end && bytes[at] < 0x80) at++;
  if (at === end) return bytes.toString('latin1', start, end);
  const units = Buffer.allocUnsafe((end - start) * 2);
  let length = 0;
  for (at = start; at < end; ) {
    let unit = bytes[at++];
    if (unit >= 0xe0) {
      unit = ((unit & 0x0f) << 12) | ((bytes[at++] & 0x3f) << 6) | (bytes[at++] & 0x3f);
    } else if (unit >= 0x80) {
      unit = ((unit & 0x1f) << 6) | (bytes[at++] & 0x3f);
    }
    length = units.writeUInt16LE(unit, length);
  }
  return units.toString('utf16le', 0, length);
}

export function textBytes(text: string): Buffer {
  const bytes = Buffer.allocUnsafe(text.length * MAX_UNIT_BYTES);
  return bytes.subarray(0, writeText(text, bytes, 0));
}
