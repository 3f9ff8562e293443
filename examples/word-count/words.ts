/** Of a longer run only this many characters are kept, so that no file can exhaust memory. */
export const LONGEST_WORD = 2 ** 22;

const SEPARATOR = /[^\p{L}\p{M}\p{N}]/u;
const asciiInWord = Array.from({ length: 0x80 }, (_, code) => {
  return !SEPARATOR.test(String.fromCharCode(code));
});

/** Whether a character is a letter, a mark or a digit. */
export function isInWord(codePoint: number): boolean {
  if (codePoint < 0x80) return asciiInWord[codePoint];
  return !SEPARATOR.test(String.fromCodePoint(codePoint));
}

/** The words of `text`, in NFC and lower case. */
export function wordsOf(text: string): string[] {
  return (
    text
      .normalize('NFC')
      .split(SEPARATOR)
      .filter((word) => word !== '')
      // Word by word, so that a final sigma does not depend on what follows. A small letter can
      // compose where its capital cannot (J̌ and ǰ), hence the second normalization.
      .map((word) => shorten(word).toLowerCase().normalize('NFC'))
  );
}

function shorten(word: string): string {
  return word.length > LONGEST_WORD ? `${word.slice(0, LONGEST_WORD).toWellFormed()}…` : word;
}
