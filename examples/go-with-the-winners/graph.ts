/** A random graph in which each pair of vertices is joined with probability one half. */
export interface Graph {
  readonly vertices: number;
  readonly seed: number;
}

/** A set of vertices that are all joined to each other. */
export type Clique = readonly number[];

/** Computed from the seed, so every node has the same graph without being sent it. */
export function areJoined({ vertices, seed }: Graph, a: number, b: number): boolean {
  let mixed = Math.min(a, b) * vertices + Math.max(a, b) + Math.imul(seed, 0x9e3779b9);
  mixed = Math.imul(mixed ^ (mixed >>> 16), 0x85ebca6b);
  mixed = Math.imul(mixed ^ (mixed >>> 13), 0xc2b2ae35);
  return a !== b && mixed < 0;
}

/** The vertices that could be added to `clique`. With none, it is a leaf of the search. */
export function extensionsOf(graph: Graph, clique: Clique): number[] {
  const all = Array.from({ length: graph.vertices }, (_, vertex) => vertex);
  return all.filter((vertex) => clique.every((member) => areJoined(graph, member, vertex)));
}

export const anyOf = <T>(choices: readonly T[]): T =>
  choices[Math.floor(Math.random() * choices.length)];
