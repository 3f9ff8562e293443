import type { Locator } from '../actor/route.ts';

/** A turn awaits a call that has no timeout. Plain data, as is the graph: both cross links. */
export interface Wait {
  /** The same for as long as this call waits, and no other's. */
  readonly id: string;
  /** Two actors, by `keyOf`. */
  readonly from: string;
  readonly to: string;
  readonly toAddress: string;
  /** Room in the mailbox, the mailbox's word that it has a message, or the handler's reply. */
  readonly awaits: 'room' | 'confirmation' | 'reply';
  /** The waiting actor has deferred replies, which can come while its turn waits. */
  readonly isDeferring: boolean;
}

/** Who waits for whom, on one thread or on several. */
export interface WaitGraph {
  readonly waits: readonly Wait[];
  /** The actors at which any call waits for room. */
  readonly full: readonly string[];
}

/** Names an actor alike on every thread and node. */
export function keyOf(locator: Locator): string {
  const { home, id } = locator as { home?: { system?: string; node?: string }; id?: number };
  return id === undefined ? `${home?.node ?? ''}/${locator.address}` : `${home?.system}#${id}`;
}

export const merged = (graphs: readonly WaitGraph[]): WaitGraph => ({
  waits: graphs.flatMap(({ waits }) => waits),
  full: graphs.flatMap(({ full }) => full),
});

/** The waits of a cycle that begins with the one named `id`, none of which can end before the next. */
export function cycleFrom(id: string, graph: WaitGraph): Wait[] | undefined {
  const full = new Set(graph.full);
  // Otherwise it is the disk or the network that has yet to confirm.
  const waits = graph.waits.filter(({ awaits, to }) => awaits !== 'confirmation' || full.has(to));
  const byActor = new Map<string, Wait[]>();
  for (const wait of waits) if (!byActor.get(wait.from)?.push(wait)) byActor.set(wait.from, [wait]);
  const first = waits.find((wait) => wait.id === id);
  // A map also visits what is added meanwhile, so this is a breadth-first search.
  const paths = new Map(first && [[first, [first]]]);
  for (const [wait, path] of paths) {
    for (const next of byActor.get(wait.to) ?? []) {
      if (wait.awaits === 'reply' && next.isDeferring) continue;
      if (next === first) return path;
      if (!paths.has(next)) paths.set(next, [...path, next]);
    }
  }
  return undefined;
}
