import type { Cell } from '../actor/cell.ts';
import type { Locator, Route } from '../actor/route.ts';
import { LocalMailbox } from '../mailboxes/in-memory.ts';
import { type InMemorySpec, inMemory, MAX_CAPACITY } from '../mailboxes/specs.ts';
import type { SpawnAnnouncement, ThreadLocator } from './announcements.ts';
import { InboxRoute } from './inbox-route.ts';
import type { CreateCell, MailboxKind } from './mailbox-kind.ts';
import type { SpawnRequest } from './spawner.ts';
import type { ThreadRuntime } from './thread-runtime.ts';

/** `inMemory()`: a ring on the actor's thread, which other threads reach through its inbox. */
export class InMemoryKind implements MailboxKind {
  readonly name = 'inMemory';
  readonly confirmsSends = false;
  readonly spansNodes = false;
  readonly parse = inMemory;
  private readonly runtime: ThreadRuntime;

  constructor(runtime: ThreadRuntime) {
    this.runtime = runtime;
  }

  spawn(request: SpawnRequest): Route {
    const { spawner } = this.runtime;
    const { capacity } = request.mailbox as InMemorySpec;
    if (request.place === 'here') return spawner.startHere(request, capacity);
    return spawner.announce(request, {
      kind: this.name,
      capacity: Math.min(capacity, MAX_CAPACITY),
    });
  }

  resolve(locator: Locator): Route {
    return this.runtime.resolver.resolveById(locator, this.connect);
  }

  open({ locator }: SpawnAnnouncement, createCell: CreateCell): Cell {
    const mailbox = new LocalMailbox(this.runtime.env, locator.capacity);
    mailbox.cell = createCell(mailbox, mailbox);
    return mailbox.cell;
  }

  /** An actor of this thread has had its route since it started. */
  private readonly connect = (locator: ThreadLocator): Route | undefined =>
    locator.thread === this.runtime.thread ? undefined : new InboxRoute(this.runtime, locator);
}
