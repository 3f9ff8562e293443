import { mkdtempSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { afterAll, expect, it } from 'vitest';
import { costOf } from '../../bench/harness/growth.js';
import { publish, readResults } from '../../bench/harness/publish.js';

const directory = mkdtempSync(join(tmpdir(), 'postlane-publish-'));
afterAll(() => rmSync(directory, { recursive: true }));

function write(name: string, text: string) {
  writeFileSync(join(directory, name), text);
  return join(directory, name);
}

const machine = { cpu: 'Z80', cores: 2, node: 'v20', peers: { nact: '7.6.2' } };
const workloads = ['tell', 'ask', 'idle'].map((name) => ({
  name,
  title: `${name} <$&>; the size is messages`,
  size: 10,
  targets: [{ peer: 'nact', reach: 10, aim: 100 }],
}));
const side = (median: number) => ({ median, values: [median] });
const row = (name: string, median: number) => {
  const sides = { postlane: side(median), nact: side(1) };
  return { name, unit: '/s', size: 10, sides, targets: [] };
};
const save = (name: string, rows: object[], on = machine) =>
  write(name, JSON.stringify({ machine: on, rows }));

it('publishes the latest of each saved row, and leaves the prose alone', () => {
  const files = [save('a', [row('tell', 1), row('ask', 5)]), save('b', [row('tell', 10)])];
  const page = write('page.md', 'Above\n<!-- figures -->\nstale\n<!-- /figures -->\nBelow\n');
  publish(readResults(files, workloads), workloads, page);
  const text = readFileSync(page, 'utf8');
  expect(text).toMatch(/^Above\n<!-- figures -->\n.*\n<!-- \/figures -->\nBelow\n$/s);
  expect(text).not.toContain('stale');
  expect(text).toContain('| tell <$&> | 10 /s | nact: 1 /s | 10× | 10×, met | 100×, missed |');
  expect(text).toContain('| ask <$&> | 5 /s | nact: 1 /s | 5× | 10×, **missed** | 100×, missed |');
  expect(text).toContain('| idle <$&> | not measured |');
  expect(text).toMatch(/Z80, 2 cores.*Node v20.*nact 7\.6\.2/s);
  publish(readResults(files, workloads), workloads, page);
  expect(readFileSync(page, 'utf8')).toBe(text);

  const chart = readFileSync(join(directory, 'page.svg'), 'utf8');
  const widthOf = (style: string) =>
    Number([...chart.matchAll(RegExp(`width="(\\d+)" height="12" class="${style}"`, 'g'))][1][1]);
  expect(widthOf('missed') / widthOf('met')).toBeCloseTo(Math.log10(5), 2);
  expect(chart).not.toContain('<$&>');
});

it('refuses a page without markers, and pieces that do not belong together', () => {
  const first = save('first', [row('tell', 1)]);
  const page = write('bare.md', 'Prose');
  expect(() => publish(readResults([first], workloads), workloads, page)).toThrow('needs a line');
  expect(readFileSync(page, 'utf8')).toBe('Prose');
  const other = save('other', [], { ...machine, node: 'v24' });
  expect(() => readResults([first, other], workloads)).toThrow('other hardware or versions');
  expect(() => readResults([page], workloads)).toThrow('--json');
});

it.each([
  [4, '/s', 0.25],
  [4, 'µs', 4e-6],
  [4, 's', 0.004],
  [4, 'B', 4],
])('takes %d %s at size 1,000 to cost %d an operation', (value, unit, cost) => {
  expect(costOf(value, unit, 1000)).toBeCloseTo(cost, 12);
});
