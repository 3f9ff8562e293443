import { readdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';

export const root = fileURLToPath(new URL('../..', import.meta.url));

export interface Block {
  readonly language: string;
  /** The line of the page on which the code begins. */
  readonly line: number;
  readonly code: string;
}

export interface Page {
  readonly path: string;
  readonly blocks: Block[];
  /** The page without its blocks. */
  readonly prose: string;
}

const FENCED = /^([ >]*)(`{3,}|~{3,})(.*)\n([\s\S]*?)^\1\2$/gm;

export function parsePage(path: string, text: string): Page {
  const blocks = [...text.matchAll(FENCED)].map(({ 1: indent, 3: language, 4: code, index }) => ({
    language,
    line: text.slice(0, index).split('\n').length + 1,
    code: code.replace(new RegExp(`^${indent}`, 'gm'), ''),
  }));
  const prose = text.replace(FENCED, '');
  if (/```|~~~/.test(prose)) throw new Error(`${path} has a fence that is not closed`);
  return { path, blocks, prose };
}

export const readPage = (path: string) => parsePage(path, readFileSync(join(root, path), 'utf8'));

export const pages = ['README.md', ...readdirSync(join(root, 'docs')).map((name) => `docs/${name}`)]
  .filter((path) => path.endsWith('.md'))
  .map(readPage);
