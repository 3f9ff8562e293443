import { existsSync, readFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { expect, it } from 'vitest';
import { type Page, pages, parsePage, readPage, root } from './manual.ts';

const matches = (text: string, pattern: RegExp) => [...text.matchAll(pattern)].map(([, it]) => it);

const linksOf = ({ prose }: Page) =>
  matches(prose.replace(/`[^`\n]*`/g, ''), /\]\(([^)]+)\)/g).filter((to) => !/^https?:/.test(to));

/** The anchors that GitHub gives to the headings. */
const anchorsOf = ({ prose }: Page) =>
  matches(prose, /^#+ (.*)/gm).map((heading) =>
    heading
      .toLowerCase()
      .replace(/[^\p{L}\p{N} _-]/gu, '')
      .replaceAll(' ', '-'),
  );

function deadLinksOf(page: Page) {
  return linksOf(page).filter((link) => {
    const [file, anchor] = link.split('#');
    const path = join(dirname(page.path), file);
    if (!existsSync(join(root, path))) return true;
    return anchor !== undefined && !anchorsOf(file ? readPage(path) : page).includes(anchor);
  });
}

/** The words in backticks in the first column of the tables. */
const firstColumnOf = (prose: string) => matches(matches(prose, /^\|([^|]*)/gm).join(), /`(.+?)`/g);

const sourceOf = (path: string) => readFileSync(join(root, path), 'utf8');

it.each(pages)('resolves every link of $path', (page) => {
  expect(deadLinksOf(page)).toEqual([]);
});

it('notices a missing file and a missing anchor', () => {
  const text = '# A `b`\n[1](#a-b) [2](#c) [3](errors.md#calls) [4](errors.md#c) [5](c.md)';
  expect(deadLinksOf(parsePage('docs/broken.md', text))).toEqual(['#c', 'errors.md#c', 'c.md']);
});

it('links to every page from the README', () => {
  const [readme, ...others] = pages;
  expect(linksOf(readme)).toEqual(expect.arrayContaining(others.map(({ path }) => path)));
});

it('lists each error code once, and no other', () => {
  const codes = matches(sourceOf('mailboxes/errors.ts'), /^ {2}\| '(\w+)'/gm);
  expect(firstColumnOf(readPage('docs/errors.md').prose).sort()).toEqual(codes.sort());
});

it('lists each event once, and no other', () => {
  const unions = matches(sourceOf('runtime/actor/events.ts'), /readonly type: ([^;]+)/g);
  const sections = readPage('docs/observability.md').prose.split(/^## /m);
  const section = sections.find((text) => text.startsWith('Events\n')) ?? '';
  expect(firstColumnOf(section).sort()).toEqual(matches(unions.join(), /'(.+?)'/g).sort());
});
