// "Go with the winners" (Aldous and Vazirani) looks for a large clique with many random walks at
// once, and replaces the walks that get stuck with copies of those that do not. It needs no
// particular walk, so its particles can cross nodes through mailboxes that lose some of them.
//
//   npx tsx examples/go-with-the-winners/main.ts
import { randomUUID } from 'node:crypto';
import { createSystem, distributed } from 'postlane';
import type { Clique, Graph } from './graph.ts';
import { Searcher } from './searcher.ts';

const GRAPH: Graph = { vertices: 300, seed: 1 };
const PARTICLES = 400;
const NODES = ['a', 'b', 'c', 'd', 'e'];

const sum = (numbers: number[]): number => numbers.reduce((total, each) => total + each, 0);

// The nodes share this process for brevity. They still talk only over their sockets.
const secret = randomUUID();
const start = (name: string): ReturnType<typeof createSystem> =>
  createSystem({ actors: [Searcher], node: { name, secret, listen: { port: 0 } }, logger: false });
const [leader, ...nodes] = await Promise.all(['leader', ...NODES].map(start));

try {
  for (const [index, node] of nodes.entries()) {
    for (const other of [leader, ...nodes.slice(0, index)]) await other.connect(node.url as string);
  }
  // Each write and each read goes to two replicas of the five, so the two can miss each other.
  // That costs a message only when a later one is seen first: the busier a searcher, the more.
  const mailbox = distributed({ algorithm: 'quorum', replicas: NODES, quorum: 2, allowLoss: true });
  const peers = await Promise.all(
    NODES.map((node) => leader.spawn(Searcher, { args: GRAPH, place: { node }, mailbox })),
  );

  let best: Clique = [];
  console.log('size   sent   lost   winners');
  for (let size = 1, winners = peers.length; winners > 0; size++) {
    const copies = PARTICLES / winners;
    const sent = sum(
      await Promise.all(peers.map((each) => each.ask('advance', { peers, copies }))),
    );
    const counts = await Promise.all(peers.map((each) => each.ask('census', peers.length)));
    const lost = sent - sum(counts.map(({ arrived }) => arrived));
    winners = sum(counts.map((count) => count.winners));
    best = counts.find(({ example }) => example)?.example ?? best;
    const cells = [size, sent, lost, winners];
    console.log(cells.map((cell, at) => `${cell}`.padStart([4, 7, 7, 10][at])).join(''));
  }
  console.log(`A clique of ${best.length}: ${best.toSorted((a, b) => a - b).join(' ')}`);
  await Promise.all(peers.map((each) => each.stop()));
} finally {
  await Promise.all([leader, ...nodes].map((system) => system.shutdown()));
}
