import { once } from 'node:events';
import { mkdirSync, mkdtempSync, rmSync, writeFileSync } from 'node:fs';
import { createServer } from 'node:https';
import { join } from 'node:path';
import { recoverable } from 'postlane';
import { expect, it, onTestFinished } from 'vitest';
import { temporaryDirectory } from '../../mailboxes/recoverable/directory.ts';
import { loopbackCertificate } from '../../support/certificate.ts';
import { testSystem } from '../../support/system.ts';
import { Clerk, Till } from './actors.js';
import { ACTORS, manifest, postlane, refused, secret, startNode } from './command.ts';

/** A file inside the package, from where 'postlane' resolves. */
function written(name: string, text: string | Buffer) {
  mkdirSync('.tmp', { recursive: true });
  const directory = mkdtempSync(join('.tmp', 'module-'));
  onTestFinished(() => rmSync(directory, { recursive: true }));
  writeFileSync(join(directory, name), text);
  return join(directory, name);
}

async function client(options = {}) {
  return (await testSystem({ node: { name: 'client', secret, ...options } })).system;
}

async function busyNode(args: string[] = []) {
  const node = await startNode(args);
  const system = await client();
  await system.connect(node.url);
  (await system.lookup(Clerk, 'front', { node: 'shop' }))!.tell('work');
  await node.says('working');
  return node;
}

it('shows help and its version', async () => {
  const asks = [['--version'], ['-h'], ['store', 'resend', '--help']];
  const [version, ...helps] = await Promise.all(asks.map((args) => postlane(args)));
  expect(version).toEqual({ code: 0, stdout: `${manifest.version}\n`, stderr: '' });
  expect(helps.map(({ code, stdout }) => [code, stdout.split(/ [A-Z]/)[0]])).toEqual([
    [0, 'Usage: postlane'],
    [0, 'Usage: postlane store resend'],
  ]);
});

it('refuses wrong usage with 2, and a bad module with 1', async () => {
  await Promise.all([
    refused(['constructor'], 2, /"constructor" is not a command/),
    refused(['node', ACTORS, '--secret=hush'], 2, /Unknown option '--secret'. See/),
    refused(['node', ACTORS], 2, /POSTLANE_SECRET/, { POSTLANE_SECRET: '\n' }),
    refused(['node', ACTORS], 2, /UTF-8/, { POSTLANE_SECRET: 'caf\ufffd' }),
    refused(['node', written('wide.js', Buffer.from('\ufeff;', 'utf16le'))], 1, /not UTF-8/),
    refused(['node', written('never.js', 'await new Promise(() => {});')], 1, /never settles/),
    refused(['node', 'absent.js'], 1, /no file .*absent.js/),
    refused(['node', written('bad.js', '\nnull.x;')], 1, /TypeError.*bad.js:2/),
  ]);
});

it('finishes the work in hand on a signal and its echo, and exits with 0', async () => {
  const node = await busyNode();
  // Two of a kind could merge on their way.
  node.child.kill('SIGTERM');
  node.child.kill('SIGINT');
  await node.says('Draining');
  node.child.stdin.write('go on');
  expect(await node.ended).toMatchObject({
    code: 0,
    stdout: `Node "shop" is ready at ${node.url}\nworking\nfinished\nstopped\n`,
  });
});

it('exits with 1 at a second signal, or at the deadline', { tags: ['long'] }, async () => {
  const [impatient, late] = await Promise.all([
    busyNode(['--drain-ms', '600000']),
    busyNode(['--drain-ms', '50']),
  ]);
  for (const { child } of [impatient, late]) child.kill('SIGINT');
  await impatient.says('Draining');
  const again = setInterval(() => impatient.child.kill('SIGINT'), 20);
  onTestFinished(() => clearInterval(again));
  expect([await impatient.ended, await late.ended]).toMatchObject([
    { code: 1, stderr: expect.stringContaining('second signal') },
    { code: 1, stderr: expect.stringContaining('ended "Clerk/front"') },
  ]);
});

it('joins its peers, keeps a store, and takes a secret with a line end', {
  tags: ['long'],
}, async () => {
  const directory = temporaryDirectory();
  const system = await client({ listen: { port: 0 } });
  const args = ['--connect', system.url!, '--store', directory, '--workers', '0'];
  const node = await startNode(args, { POSTLANE_SECRET: `\ufeff${secret}\r\n` });
  const place = { node: 'shop' };
  const till = await system.spawn(Till, { name: 'one', place, mailbox: recoverable() });
  expect(await till.ask('keep', 'coin')).toBe(1);
  await Promise.all([
    refused(['store', 'list', directory], 1, /open in another process.*STORE_LOCKED/),
    refused(['node', ACTORS, '--listen', new URL(node.url).host], 1, /LISTEN_FAILED/),
  ]);
  node.child.kill('SIGTERM');
  expect((await node.ended).code).toBe(0);
  expect((await postlane(['store', 'dump', directory])).stdout).toContain('{"kept":["coin"]}');
});

it('runs TypeScript with a byte-order mark and CRLF, behind TLS', { tags: ['long'] }, async () => {
  const source = `\ufeffimport { defineActor } from 'postlane';
    export default defineActor({ name: 'Clerk', on: { hello: (): string => 'typed' } });`;
  const pem = loopbackCertificate();
  const file = written('node.pem', pem);
  const module = written('actors.ts', source.replaceAll('\n', '\r\n'));
  const node = await startNode(['--tls-cert', file, '--tls-key', file], {}, module);
  const system = await client({ tls: { ca: pem } });
  expect(node.url).toMatch(/^wss:/);
  const clerk = await system.spawn(Clerk, { place: { node: await system.connect(node.url) } });
  expect(await clerk.ask('hello')).toBe('typed');
});

it('trusts the authority of --tls-ca, and gives the address of --url as its own', {
  tags: ['long'],
}, async () => {
  const pem = loopbackCertificate();
  const server = createServer({ key: pem, cert: pem }).listen(0, '127.0.0.1');
  onTestFinished(() => void server.close());
  await once(server, 'listening');
  const peer = (await client({ listen: { server } })).url!;
  // Nobody dials it: the only peer is linked already.
  const url = `${peer}/shop`;
  const node = await startNode([
    '--connect',
    peer,
    '--url',
    url,
    '--tls-ca',
    written('ca.pem', pem),
  ]);
  expect(node.url).toBe(url);
});
