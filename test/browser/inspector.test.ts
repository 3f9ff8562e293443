import { existsSync } from 'node:fs';
import { delimiter, join } from 'node:path';
import { type Browser, chromium, type Page } from 'playwright-core';
import { openInspector } from 'postlane/inspector';
import { afterAll, beforeAll, describe, expect, it, onTestFinished } from 'vitest';
import { fullSystem, hold, Subject } from '../runtime/telemetry/subjects.ts';
import { testSystem, upTo } from '../support/system.ts';

function findChromium() {
  const folders = (process.env.PATH ?? '').split(delimiter);
  const names = ['chromium', 'chromium-browser', 'google-chrome'];
  const paths = folders.flatMap((folder) => names.map((name) => join(folder, name)));
  const path = process.env.CHROMIUM ?? paths.find(existsSync);
  if (path === undefined) throw new Error('Install Chromium, or set CHROMIUM to its path.');
  return path;
}

let browser: Browser;
beforeAll(async () => {
  const args = ['--disable-gpu', '--disable-quic', '--disable-background-networking'];
  browser = await chromium.launch({ executablePath: findChromium(), args });
});
afterAll(() => browser?.close());

async function visit(url: string, options: object = {}) {
  const page = await browser.newPage(options);
  const problems: string[] = [];
  const requests: string[] = [];
  page.on('pageerror', ({ message }) => problems.push(message));
  page.on('console', (message) => problems.push(message.text()));
  page.on('request', (request) => requests.push(request.url()));
  onTestFinished(() => page.close());
  await page.goto(url);
  return { page, problems, requests };
}

const shows = (page: Page, selector: string) =>
  expect.poll(async () => (await page.locator(selector).allTextContents()).join('\n'), {
    interval: 50,
  });

/** How many of a plot's pixels have the colour of its line. */
const inkOf = (page: Page, id: string) =>
  page.evaluate(`{
    const canvas = document.getElementById('${id}');
    const ink = getComputedStyle(canvas).color;
    const { data } = canvas.getContext('2d').getImageData(0, 0, canvas.width, canvas.height);
    data.filter((_, at) => at % 4 === 0 && data[at + 3] === 255 && 'rgb(' + data.slice(at, at + 3).join(', ') + ')' === ink).length;
  }`);

describe('the inspector’s page', () => {
  it('shows a system as it changes, until it shuts down', async () => {
    const [{ system }, other] = await Promise.all([fullSystem('a'), fullSystem('b')]);
    const { url } = await openInspector(system);
    const { page, problems, requests } = await visit(url);
    await shows(page, '#status').toBe('Live');
    await shows(page, '#actors').toBe('0');

    await system.connect(other.system.url);
    const ref = await system.spawn(Subject, { name: 'slow', place: 'worker' });
    await system.entity(Subject, 'kept').ask('add');
    await ref.ask('fail', 'restart: confidential').catch(() => {});
    await hold(ref).held;
    for (const _ of upTo(1_234)) ref.tell('add', 'confidential');
    const gone = await system.spawn(Subject, { name: 'gone' });
    await gone.stop();
    gone.tell('add', 'confidential');

    await shows(page, '#depth').toBe('1,234');
    await shows(page, '#oldest').toMatch(/\d m?s$/);
    await shows(page, '#nodes tbody tr').toMatch(/^bconnected/m);
    await shows(page, '#threads tbody tr').toMatch(/^worker 0.*1,234/m);
    await shows(page, '#busiest tbody').toContain('Subject/slow');
    await shows(page, '#deepest tbody').toContain('Subject/slowinMemory1,234');
    await shows(page, '#commits tbody').toMatch(/\d ms/);
    await shows(page, '#failures tbody').toContain('Subject/slowrestartedRangeError');
    await shows(page, '#letters tbody').toContain('Subject/goneaddactor-stopped');
    await page.getByRole('button', { name: 'Recoverable' }).click();
    await shows(page, '#tree').toContain('Subject/keptrecoverable');
    expect(await inkOf(page, 'throughput')).toBeGreaterThan(10);
    expect(await inkOf(page, 'backlog')).toBeGreaterThan(10);
    expect(await page.content()).not.toContain('confidential');
    const { origin, hash } = new URL(url);
    expect(
      requests.slice(1).filter((each) => !each.startsWith(origin) || each.includes(hash.slice(1))),
    ).toEqual([]);
    expect(problems).toEqual([]);

    await page.getByRole('button', { name: 'Pause' }).click();
    await shows(page, '#status').toBe('Paused');
    await page.getByRole('button', { name: 'Resume' }).click();
    await system.shutdown({ timeoutMs: 0 });
    await shows(page, '#status').toBe('Disconnected');
  });

  it('is locked without the token, and keeps it out of the address bar', async () => {
    const { system } = await testSystem();
    await system.spawn(Subject, { name: 'private' });
    const { url } = await openInspector(system);
    const { page } = await visit(`${new URL(url).origin}/#not-the-right-token`);
    await shows(page, '#status').toBe('Locked');
    expect(await page.content()).not.toContain('private');
    await page.goto(url);
    await shows(page, '#tree').toContain('private');
    expect(page.url()).not.toContain('#');
    await page.reload();
    await shows(page, '#tree').toContain('private');
  });

  it('shows hostile names as text, within a narrow window', async () => {
    const { system } = await testSystem();
    const markup = [
      '<img src=x onerror="document.title=1">',
      '</td><script>document.title=1</script>',
    ];
    const { page, problems } = await visit((await openInspector(system)).url, {
      viewport: { width: 360, height: 740 },
      colorScheme: 'dark',
    });
    for (const name of [...markup, 'a\u202Eb\n\ud800', '__proto__', 'W'.repeat(50_000)]) {
      const ref: any = await system.spawn(Subject, { name });
      ref.tell(name);
      await hold(ref).held;
      ref.tell('add');
    }
    const gone: any = await system.spawn(Subject);
    await gone.stop();
    for (const name of markup) gone.tell(name);

    for (const table of ['#tree', '#deepest', '#failures', '#letters']) {
      for (const name of markup) await shows(page, table).toContain(name);
    }
    await shows(page, '#tree').toContain('Subject/a\\u{202e}b\\u{a}\\u{d800}');
    await shows(page, '#tree').toMatch(/Subject\/W{292}…/);
    await page.getByRole('searchbox').fill('<IMG');
    await shows(page, '#tree bdi').toBe(`Matches\nSubject/${markup[0]}`);
    expect(await page.locator('main img, main script').count()).toBe(0);
    expect(await page.title()).toBe('postlane inspector');
    expect(await page.evaluate('document.documentElement.scrollWidth')).toBe(360);
    expect(problems).toEqual([]);
    // Should the page's own code ever slip, the browser refuses.
    await expect(page.evaluate('document.body.innerHTML = "<b>"')).rejects.toThrow('TrustedHTML');
    await system.shutdown({ timeoutMs: 0 });
  });

  it('pages and searches through 100,000 actors with a small document', async () => {
    const { system } = await testSystem();
    const parent: any = await system.spawn(Subject, { name: 'p', place: 'worker' });
    await parent.ask('breed', { count: 100_000, name: 'c' });
    const { page, problems } = await visit((await openInspector(system)).url);
    await shows(page, '#actors').toBe('100,001');
    await page.getByRole('button', { name: 'Worker 0' }).click();
    await page.getByRole('button', { name: 'Subject/p', exact: true }).click();
    await shows(page, '.pager span').toBe('1–20 of 100,000');
    await page.getByRole('button', { name: 'Next' }).click();
    await shows(page, '.pager span').toBe('21–40 of 100,000');
    // The button keeps the focus while rows come and go.
    await page.keyboard.press('Enter');
    await shows(page, '#tree bdi').toMatch(/Subject\/p\nSubject\/p\/c40\n.*c59$/s);
    await page.getByRole('button', { name: 'Previous' }).click();
    await shows(page, '.pager span').toBe('21–40 of 100,000');
    expect(await page.locator('*').count()).toBeLessThan(800);

    await page.getByRole('searchbox').fill('c99999');
    await shows(page, '#tree bdi').toBe('Matches\nSubject/p/c99999');
    await page.getByRole('searchbox').fill('');
    await shows(page, '.pager span').toBe('21–40 of 100,000');
    expect(problems).toEqual([]);
    await system.shutdown({ timeoutMs: 0 });
  });
});
