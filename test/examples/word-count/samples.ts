import { mkdirSync, mkdtempSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { dirname, join } from 'node:path';
import { onTestFinished } from 'vitest';

/** A directory holding `files`, deleted when the test ends. */
export function folder(files: Record<string, string | Uint8Array> = {}) {
  const directory = mkdtempSync(join(tmpdir(), 'word-count-'));
  onTestFinished(() => rmSync(directory, { recursive: true, force: true }));
  for (const [name, content] of Object.entries(files)) {
    mkdirSync(dirname(join(directory, name)), { recursive: true });
    writeFileSync(join(directory, name), content);
  }
  return directory;
}

/** The definition of a word, applied to whole strings. It shares no code with the example. */
export function independentCount(...texts: string[]) {
  const counts = new Map<string, number>();
  for (const text of texts) {
    for (const [run] of text.normalize('NFC').matchAll(/[\p{L}\p{M}\p{N}]+/gu)) {
      const word = run.toLowerCase().normalize('NFC');
      counts.set(word, (counts.get(word) ?? 0) + 1);
    }
  }
  return counts;
}

const WINDOWS_BYTES: Record<string, number> = { '€': 0x80, '„': 0x84, Š: 0x8a, '“': 0x93, œ: 0x9c };

export const encode = {
  'UTF-8': (text: string) => Buffer.from(text),
  'UTF-8 with a mark': (text: string) => Buffer.from(`\ufeff${text}`),
  'UTF-16LE': (text: string) => Buffer.from(`\ufeff${text}`, 'utf16le'),
  'UTF-16BE': (text: string) => Buffer.from(`\ufeff${text}`, 'utf16le').swap16(),
};

export const windows1252 = (text: string) =>
  Buffer.from(Array.from(text, (each) => WINDOWS_BYTES[each] ?? each.charCodeAt(0)));
