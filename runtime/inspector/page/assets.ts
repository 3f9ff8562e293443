import { FORMAT } from './format.ts';
import { MAIN } from './main.ts';
import { ICON, MARKUP } from './markup.ts';
import { PLOT } from './plot.ts';
import { STYLE } from './style.ts';
import { TREE } from './tree.ts';

const SCRIPT = 'text/javascript';

/** The page's files, by path. They are strings, so that the compiler and any bundler carry them. */
export const ASSETS: ReadonlyMap<string, { readonly type: string; readonly body: string }> =
  new Map([
    ['/', { type: 'text/html', body: MARKUP }],
    ['/icon.svg', { type: 'image/svg+xml', body: ICON }],
    ['/style.css', { type: 'text/css', body: STYLE }],
    ['/format.js', { type: SCRIPT, body: FORMAT }],
    ['/main.js', { type: SCRIPT, body: MAIN }],
    ['/plot.js', { type: SCRIPT, body: PLOT }],
    ['/tree.js', { type: SCRIPT, body: TREE }],
  ]);
