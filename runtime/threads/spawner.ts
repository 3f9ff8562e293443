import { PostlaneError } from '../../mailboxes/errors.ts';
import * as is from '../../mailboxes/validation.ts';
import { Cell } from '../actor/cell.ts';
import { adopt } from '../actor/children.ts';
import { type Behavior, behaviorOf, type Place, type SpawnOptions } from '../actor/definition.ts';
import type { Locator, Route } from '../actor/route.ts';
import { LocalMailbox } from '../mailboxes/in-memory.ts';
import type { MailboxSpec } from '../mailboxes/mailbox.ts';
import { DEFAULT_CAPACITY, inMemory } from '../mailboxes/specs.ts';
import { quote } from '../messaging/quote.ts';
import type { Reply } from '../messaging/reply.ts';
import type { SpawnAnnouncement, ThreadLocator } from './announcements.ts';
import { sourceOf } from './load-definition.ts';
import type { ThreadRuntime } from './thread-runtime.ts';

/** What `spawn` was asked for, checked. */
export interface SpawnRequest {
  readonly behavior: Behavior;
  readonly args: unknown;
  readonly name: string | undefined;
  /** The address, for an actor that has a name. */
  readonly label: string | undefined;
  readonly place: Place;
  readonly mailbox: MailboxSpec;
  readonly parent: Pick<Cell, 'route'> | undefined;
  /** Told when the actor has started, or why it could not. */
  readonly started: Reply | undefined;
}

/** What a kind of mailbox puts in the announcement of its actor. */
interface AnnouncedMailbox extends Pick<ThreadLocator, 'kind' | 'capacity'> {
  readonly shared?: object;
  /** Makes the {@link SpawnAnnouncement.front}. */
  frontOf?(locator: ThreadLocator): Locator;
}

const IDS_A_BLOCK = 1024;
const NEXT_ID_BLOCK = 0;
const NEXT_WORKER = 1;
/** The length of the `Int32Array` that all spawners of a system share. */
export const SPAWNER_WORDS = 2;

const DEFAULT_MAILBOX = inMemory();

const hasOnly = (value: unknown, key: string, rule: is.Rule): boolean =>
  is.record.accepts(value) &&
  Object.keys(value as object).length === 1 &&
  rule.accepts((value as Record<string, unknown>)[key]);

const SPAWN_RULES = {
  name: is.text,
  args: is.anything,
  place: is.rule(
    "'here', 'worker', { worker: 0 } or { node: 'name' }",
    (value) =>
      value === 'here' ||
      value === 'worker' ||
      hasOnly(value, 'worker', is.integer(0)) ||
      hasOnly(value, 'node', is.text),
  ),
  mailbox: is.rule(
    'what inMemory(), waitFree(), distributed() or recoverable() returned (a copy will not do)',
    (value) => is.record.accepts(value) && Object.isFrozen(value) && 'kind' in (value as object),
  ),
};

/** Decides where a new actor goes, and starts it there. */
export class Spawner {
  /** Set by a test system, which has no workers: changes a request before its kind sees it. */
  redirect: ((request: SpawnRequest) => SpawnRequest) | undefined = undefined;
  private readonly runtime: ThreadRuntime;
  private readonly shared: Int32Array;
  private lastId = 0;

  constructor(runtime: ThreadRuntime, shared: Int32Array) {
    this.runtime = runtime;
    this.shared = shared;
  }

  /** A number that no other actor of this system has had. */
  nextId(): number {
    if (this.lastId % IDS_A_BLOCK === 0) {
      this.lastId = Atomics.add(this.shared, NEXT_ID_BLOCK, 1) * IDS_A_BLOCK;
    }
    return ++this.lastId;
  }

  request(
    definition: unknown,
    options: SpawnOptions<unknown> | undefined,
    parent: Cell | undefined,
    started: Reply | undefined,
  ): SpawnRequest {
    const behavior = behaviorOf('spawn', definition);
    if (options !== undefined) is.checkOptions('spawn', options, SPAWN_RULES);
    const name = options?.name;
    return {
      behavior,
      args: options?.args,
      name,
      label: name && `${parent?.address ?? behavior.name}/${name}`,
      place: options?.place ?? 'here',
      mailbox: options?.mailbox ?? DEFAULT_MAILBOX,
      parent,
      started,
    };
  }

  spawnChild(parent: Cell, definition: unknown, options: SpawnOptions<unknown> | undefined): Route {
    const request = this.request(definition, options, parent, undefined);
    const { label } = request;
    if (label !== undefined && parent.lazy.childNames?.has(label)) throw nameTaken(label);
    const child = this.spawn(request);
    adopt(parent, child, request.behavior, child instanceof LocalMailbox ? child.cell : undefined);
    if (label !== undefined) {
      parent.lazy.childNames ??= new Set();
      const names = parent.lazy.childNames.add(label);
      child.watch(() => names.delete(label));
    }
    return child;
  }

  spawn(request: SpawnRequest): Route {
    if (request.place === 'here' && request.mailbox === DEFAULT_MAILBOX)
      return this.startHere(request, DEFAULT_CAPACITY);
    const { place, behavior } = request;
    if (typeof place === 'object' && 'node' in place) {
      const { otherNodes } = this.runtime;
      if (otherNodes) return otherNodes.spawn(request, place.node);
      throw lacking(behavior, 'a place on a node', 'the `node` option');
    }
    const local = this.redirect?.(request) ?? request;
    return this.runtime.kindNamed(local.mailbox.kind).spawn(local);
  }

  /** The thread that `place` means. It names no node: `spawn` has seen to those. */
  threadFor(behavior: Behavior, place: Place): number {
    if (place === 'here') return this.runtime.thread;
    const workers = this.runtime.port.sharedMemory.threads - 1;
    const wanted = typeof place === 'object' && 'worker' in place ? place.worker : 0;
    if (wanted >= workers)
      throw lacking(behavior, `worker ${wanted}`, `\`workers: ${wanted + 1}\` or more`);
    return (
      1 + (place === 'worker' ? (Atomics.add(this.shared, NEXT_WORKER, 1) >>> 0) % workers : wanted)
    );
  }

  /** Starts an `inMemory` actor on this thread, and tells no other. */
  startHere({ behavior, args, label, parent, started }: SpawnRequest, capacity: number): Route {
    const { env } = this.runtime;
    const mailbox = new LocalMailbox(env, capacity);
    mailbox.cell = new Cell(
      this.nextId(),
      behavior,
      env.copyFor(mailbox, args, 'args'),
      mailbox,
      mailbox,
    );
    mailbox.cell.awaited = started;
    this.runtime.starter.register(mailbox.cell, label, parent?.route);
    return mailbox;
  }

  /** Starts an actor that every thread is told of. */
  announce(
    { behavior, args, label, place, parent, started }: SpawnRequest,
    { kind, capacity, shared, frontOf }: AnnouncedMailbox,
  ): Route {
    const { runtime } = this;
    const thread = this.threadFor(behavior, place);
    const encoded = runtime.serializer.encoder.encode(args, 'args');
    const { maxRestarts, withinMs, backoff } = behavior.supervise;
    const id = this.nextId();
    const locator: ThreadLocator = {
      kind,
      address: label ?? `${behavior.name}#${id}`,
      home: runtime.home,
      thread,
      id,
      capacity,
    };
    const spawned: SpawnAnnouncement = {
      locator,
      shared,
      front: frontOf?.(locator),
      recipe: place === 'here' ? undefined : { ...sourceOf(behavior), args: encoded },
      parent: parent && { thread: runtime.thread, locator: parent.route.locate() },
      limits: { maxRestarts, withinMs, backoff },
    };
    runtime.poller.start();
    if (started && place !== 'here') {
      runtime.starter.starting.set(id, { thread, address: locator.address, spawner: started });
    }
    runtime.broadcast.post({ type: 'spawned', spawned });
    if (place === 'here') {
      runtime.starter.createCell(
        spawned,
        behavior,
        runtime.serializer.decoder.decode(encoded),
      ).awaited = started;
    }
    return runtime.resolver.resolve(spawned.front ?? locator);
  }
}

export function nameTaken(address: string): PostlaneError {
  return new PostlaneError(
    'NAME_TAKEN',
    `There is already an actor named ${quote(address)}. Use it, stop it first, or choose another name.`,
  );
}

export function lacking({ name }: Behavior, wanted: string, option: string): PostlaneError {
  return new PostlaneError(
    'BAD_OPTION',
    `spawn: ${quote(name)} asks for ${wanted}, which this system lacks. Give createSystem ${option}.`,
  );
}
