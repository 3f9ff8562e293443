import type { Report, WordCount } from './actors.ts';

const WIDEST_LABEL = 24;
const EIGHTHS = ' ▏▎▍▌▋▊▉';
const WIDE = /[\p{sc=Han}\p{sc=Hiragana}\p{sc=Katakana}\p{sc=Hangul}ー\uff01-\uff60]/u;
export const ERASE_LINE = '\r\x1b[K';

/** Escapes whatever a terminal would obey instead of showing. */
export function printable(text: string): string {
  return text.replace(
    /[\p{Cc}\p{Bidi_Control}\p{Zl}\p{Zp}]/gu,
    (control) => `\\u${control.charCodeAt(0).toString(16).padStart(4, '0')}`,
  );
}

export function quantity(count: number, noun: string): string {
  return `${count.toLocaleString('en-US')} ${noun}${count === 1 ? '' : 's'}`;
}

export function progressLine(bytesDone: number, bytes: number, columns: number): string {
  const fraction = bytes === 0 ? 1 : bytesDone / bytes;
  const percent = `${Math.floor(fraction * 100)}%`.padStart(4);
  const caption = `${percent} of ${(bytes / 1e6).toFixed(1)} MB`;
  const width = Math.max(0, Math.min(40, columns - caption.length - 4));
  return `${ERASE_LINE}[${bar(fraction, width).padEnd(width)}] ${caption}`;
}

export function summary({ files, words, distinct }: Report): string {
  const different = distinct.toLocaleString('en-US');
  return `${quantity(words, 'word')} in ${quantity(files, 'file')}, ${different} distinct\n`;
}

/** For a pipe or a file: a count, a tab and a word on each line. */
export function list(top: readonly WordCount[]): string {
  return top.map(({ word, count }) => `${count}\t${word}\n`).join('');
}

export function chart(top: readonly WordCount[], columns: number): string {
  if (top.length === 0) return '';
  const labels = top.map(({ word }) => labelOf(word));
  const labelWidth = labels.reduce((widest, { width }) => Math.max(widest, width), 0);
  const countWidth = top[0].count.toLocaleString('en-US').length;
  const barWidth = Math.max(0, Math.min(60, columns - labelWidth - countWidth - 3));
  return top
    .map(({ count }, row) => {
      const label = labels[row].text + ' '.repeat(labelWidth - labels[row].width);
      const figure = count.toLocaleString('en-US').padStart(countWidth);
      return `${label} ${figure} ${bar(count / top[0].count, barWidth)}\n`;
    })
    .join('');
}

function bar(fraction: number, width: number): string {
  const eighths = Math.ceil(fraction * width * 8);
  return ('█'.repeat(eighths >> 3) + EIGHTHS[eighths & 7]).trimEnd();
}

/** As much of a word as fits, and the columns that it takes. */
function labelOf(word: string): { text: string; width: number } {
  let text = '';
  let width = 0;
  for (const character of word) {
    const columns = /[\p{Mn}\p{Me}]/u.test(character) ? 0 : WIDE.test(character) ? 2 : 1;
    if (width + columns >= WIDEST_LABEL || text.length >= 4 * WIDEST_LABEL) {
      return { text: `${text}…`, width: width + 1 };
    }
    text += character;
    width += columns;
  }
  return { text, width };
}
