import { Cell } from '../actor/cell.ts';
import { LocalMailbox } from '../mailboxes/in-memory.ts';
import type { ActorEntry } from '../persistence/coordinator/actor-entry.ts';
import type { ThreadLocator } from '../threads/announcements.ts';
import type { ThreadRuntime } from '../threads/thread-runtime.ts';
import { Shortlist, visitAll } from './actor-source.ts';
import type { StatsCollector } from './stats-collector.ts';
import type { Branch, Key, Page, Row } from './stats-types.ts';

export const PAGE_ROWS = 20;
/** Longer addresses are cut, so that a page has a bounded size. */
const MAX_TEXT = 300;

const rootsOf = (thread: number): number => -thread;
export const compareKeys = (a: Key, b: Key): number => (a < b ? -1 : Number(a > b));
export const shortened = (text: string): string =>
  text.length > MAX_TEXT ? `${text.slice(0, MAX_TEXT)}…` : text;

/** How the actors of one population hang together. */
interface TreeShape<Actor> {
  keyOf(actor: Actor): Key;
  parentOf(actor: Actor): number | undefined;
  childrenOf(actor: Actor): number;
}

export function listCells(
  runtime: ThreadRuntime,
  collector: StatsCollector<Cell>,
  branches: Branch[],
): Promise<Page[]> {
  return list(collector, branches, {
    keyOf: ({ id }) => id,
    childrenOf: ({ children }) => children?.size ?? 0,
    parentOf({ parent }) {
      if (parent instanceof Cell) return parent.id;
      if (parent instanceof LocalMailbox) return parent.cell.id;
      const { id, home } = (parent?.locate() ?? {}) as Partial<ThreadLocator>;
      return home?.system === runtime.home.system ? id : rootsOf(runtime.thread);
    },
  });
}

export function listEntries(
  collector: StatsCollector<ActorEntry>,
  branches: Branch[],
): Promise<Page[]> {
  return list(collector, branches, {
    keyOf: ({ address }) => shortened(address),
    childrenOf: () => 0,
    parentOf: () => undefined,
  });
}

/** Fills all the pages in one walk. */
async function list<Actor extends Cell | ActorEntry>(
  collector: StatsCollector<Actor>,
  branches: Branch[],
  { keyOf, parentOf, childrenOf }: TreeShape<Actor>,
): Promise<Page[]> {
  if (branches.length === 0) return [];
  const pages = branches.map(({ of, after }) => ({
    of: typeof of === 'string' ? of.toLowerCase() : of,
    after,
    total: 0,
    first: new Shortlist<Actor>(PAGE_ROWS + 1, (a, b) => compareKeys(keyOf(a), keyOf(b))),
  }));
  const isSearch = branches.some(({ of }) => typeof of === 'string' && of !== '');
  await visitAll(collector.source.members(), (actor) => {
    const parent = parentOf(actor);
    const address = isSearch ? actor.address.toLowerCase() : '';
    for (const page of pages) {
      if (typeof page.of === 'string' ? !address.includes(page.of) : page.of !== parent) continue;
      page.total++;
      if (page.after === undefined || keyOf(actor) > page.after) page.first.offer(actor);
    }
  });
  const rowOf = (actor: Actor): Row => ({
    ...collector.statsOf(actor),
    address: shortened(actor.address),
    key: keyOf(actor),
    children: childrenOf(actor),
  });
  return pages.map(({ total, first }) => ({ total, rows: first.items.map(rowOf) }));
}
