import { mkdtempSync, readdirSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { afterAll, beforeAll, describe, expect, it } from 'vitest';
import { compile, examplesOf, run } from './examples.ts';
import { pages, parsePage, root } from './manual.ts';

const pageOf = (path: string, ...blocks: string[]) =>
  parsePage(path, blocks.map((code) => `\`\`\`ts\n${code}\n\`\`\`\n`).join('\n'));

// Compiled beside the manual, to show that each kind of mistake is noticed.
const broken = pageOf(
  'broken.md',
  "import { createSystem } from 'postlane';\ncreateSystem({ worker: 1 });",
  'console.log(1 + 1); // 3',
  'console.log(2); // 2, then 3',
  "throw new Error('no');",
  "console.error('no');",
);

const project = mkdtempSync(join(tmpdir(), 'postlane-manual-'));
let objections: string[];
beforeAll(() => {
  objections = compile(project, [...pages, broken]).split(/\n(?! )/);
});
afterAll(() => rmSync(project, { recursive: true, force: true }));

describe('the examples of the manual', () => {
  const examples = pages.flatMap(examplesOf);

  it('compile under strict', () => {
    expect(objections.filter((line) => !/^(broken\/|tsc exited|$)/.test(line))).toEqual([]);
  });

  it.concurrent.for(examples.filter(({ kind }) => kind === 'program'))(
    'run as they say: $where',
    async (example, { expect }) => {
      await expect(run(project, example)).resolves.toBeUndefined();
    },
  );

  it('are run whenever they have a name, or are imported by one that is', () => {
    const named = examples.filter(({ file }) => !file.includes('/line-'));
    expect(named.filter(({ kind }) => kind !== 'program' && kind !== 'module')).toEqual([]);
  });

  it('have a prelude only where they have fragments', () => {
    const fragments = examples.filter(({ kind }) => kind === 'fragment');
    const needed = new Set(fragments.map(({ file }) => `${file.split('/')[0]}.ts`));
    expect(new Set(readdirSync(join(root, 'test/docs/preludes')))).toEqual(needed);
  });
});

describe('the check itself', () => {
  const [, wrongOutput, wrongSecondRun, throwing, complaining] = examplesOf(broken);

  it('notices a call that the types refuse', () => {
    expect(objections).toContainEqual(expect.stringMatching(/^broken\/line-2\.ts.*'worker'/));
  });

  it('notices a wrong output, an exception and a warning', async () => {
    await expect(run(project, wrongOutput)).rejects.toThrow('did not print "3"');
    await expect(run(project, wrongSecondRun)).rejects.toThrow('did not print "3"');
    await expect(run(project, throwing)).rejects.toThrow('Error: no');
    await expect(run(project, complaining)).rejects.toThrow('complained');
  });

  it('does not run what names another host, or imports it', () => {
    const page = pageOf(
      'hosts.md',
      "// far.ts\nexport const url = 'ws://node.invalid:1';",
      "import './far.ts';",
      "const listen = { host: '0.0.0.0' };",
      'const url = process.env.URL;',
    );
    expect(examplesOf(page).map(({ kind }) => kind)).toEqual(Array(4).fill('needs other hosts'));
  });

  it('refuses a block in a language that it would pass over', () => {
    expect(() => examplesOf(parsePage('other.md', '```js\n1\n```\n'))).toThrow('unchecked');
  });
});
