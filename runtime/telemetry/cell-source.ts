import { LaneReader } from '../../mailboxes/wait-free/lane.ts';
import { begunRank } from '../../mailboxes/wait-free/open.ts';
import type { SharedQueue } from '../../mailboxes/wait-free/queue.ts';
import { readCounter } from '../../mailboxes/wait-free/stamp.ts';
import type { Cell } from '../actor/cell.ts';
import { STOPPED } from '../actor/phase.ts';
import type { Route } from '../actor/route.ts';
import { LocalMailbox } from '../mailboxes/in-memory.ts';
import { WaitFreeMailbox } from '../mailboxes/wait-free/mailbox.ts';
import type { ThreadRuntime } from '../threads/thread-runtime.ts';
import { type ActorSource, presentIn } from './actor-source.ts';

/** The actors of one thread, but for the recoverable ones, whose mail is with the store. */
export class CellSource implements ActorSource<Cell> {
  private readonly runtime: ThreadRuntime;

  constructor(runtime: ThreadRuntime) {
    this.runtime = runtime;
  }

  /** A thread keeps no list of its actors. Those that nobody else knows hang from those that are. */
  *members(): Generator<Cell> {
    const { registry, roots } = this.runtime;
    const known = [presentIn(registry.unlisted), cellsOf(presentIn(registry.all))];
    const families: Iterator<Route>[] = [presentIn(roots)];
    for (;;) {
      let cell: Cell | undefined;
      if (families.length > 0) {
        const { done, value } = families[families.length - 1].next();
        if (done) families.pop();
        else if (value instanceof LocalMailbox && !registry.has(value.cell.id)) cell = value.cell;
      } else if (known.length === 0) return;
      else {
        cell = known[known.length - 1].next().value;
        if (cell === undefined) known.pop();
      }
      if (cell === undefined) continue;
      yield cell;
      if (cell.children?.size) families.push(presentIn(cell.children));
    }
  }

  counterOf(cell: Cell): Cell {
    return cell;
  }

  depthOf({ mailbox, phase }: Cell): number {
    if (phase === STOPPED) return 0;
    const { depth } = mailbox;
    if (depth !== undefined) return depth;
    return mailbox instanceof WaitFreeMailbox ? recordsIn(mailbox.shared.queue) : 0;
  }

  describe(cell: Cell): { address: string; mailbox: string; thread: number } {
    const { thread } = this.runtime;
    const other = cell.mailbox instanceof WaitFreeMailbox ? 'waitFree' : 'distributed';
    const mailbox = cell.mailbox instanceof LocalMailbox ? 'inMemory' : other;
    return { address: cell.address, mailbox, thread };
  }
}

function* cellsOf(actors: Iterable<{ readonly cell: Cell }>): Generator<Cell> {
  for (const { cell } of actors) yield cell;
}

/**
 * For the consumer's thread. Lanes count bytes, but each record has a stamp from one counter and
 * they leave in that order, so the stamps drawn since the oldest are the records that wait. It is
 * out by one for each sender that was between drawing a stamp and publishing.
 */
function recordsIn(queue: SharedQueue): number {
  const words = new Int32Array(queue.buffer);
  let records = 0;
  for (let rank = 0; rank < queue.producers; rank++) {
    const lane = new LaneReader(queue, words, rank);
    if (!lane.look()) continue;
    records = Math.max(records, (readCounter(words) - lane.frontStamp() + 1) >>> 1);
  }
  return records > 0 && begunRank(queue) >= 0 ? records - 1 : records;
}
