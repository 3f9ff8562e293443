import { PostlaneError } from '../../mailboxes/errors.ts';
import * as is from '../../mailboxes/validation.ts';
import { Cell } from '../actor/cell.ts';
import { type Behavior, behaviorOf, type Place, type SpawnOptions } from '../actor/definition.ts';
import type { Locator, Route } from '../actor/route.ts';
import { LocalMailbox } from '../mailboxes/in-memory.ts';
import type { MailboxSpec } from '../mailboxes/mailbox.ts';
import {
  DEFAULT_CAPACITY,
  type InMemorySpec,
  inMemory,
  MAX_CAPACITY,
  type WaitFreeSpec,
} from '../mailboxes/specs.ts';
import { createSharedMailbox } from '../mailboxes/wait-free/format.ts';
import { quote } from '../messaging/quote.ts';
import type { Reply } from '../messaging/reply.ts';
import type { BirthsRuntime } from './actor-starter.ts';
import type { SpawnAnnouncement, ThreadLocator } from './announcements.ts';
import { sourceOf } from './load-definition.ts';

/** A checked wish for an actor. */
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

/** Starts an actor that has another kind of place or mailbox, or leaves it to the next placer. */
export type Placer = (request: SpawnRequest) => Route | undefined;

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
  readonly placers: Placer[] = [];
  private readonly runtime: BirthsRuntime;
  private readonly shared: Int32Array;
  private lastId = 0;

  constructor(runtime: BirthsRuntime, shared: Int32Array) {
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
    parent.children ??= new Set();
    const children = parent.children.add(child);
    if (child instanceof LocalMailbox) child.cell.siblings = children;
    else child.watch(() => children.delete(child));
    if (label !== undefined) {
      parent.lazy.childNames ??= new Set();
      const names = parent.lazy.childNames.add(label);
      child.watch(() => names.delete(label));
    }
    return child;
  }

  spawn(request: SpawnRequest): Route {
    const { place, mailbox, behavior } = request;
    if (place === 'here' && mailbox === DEFAULT_MAILBOX)
      return this.startHere(request, DEFAULT_CAPACITY);
    for (const placer of this.placers) {
      const route = placer(request);
      if (route !== undefined) return route;
    }
    if (mailbox.kind !== 'inMemory' && mailbox.kind !== 'waitFree') {
      const needs = mailbox.kind === 'recoverable' ? 'store' : 'node';
      throw lacking(behavior, `a ${mailbox.kind}() mailbox`, `the \`${needs}\` option`);
    }
    if (place !== 'here' || mailbox.kind === 'waitFree') return this.announce(request);
    return this.startHere(request, (mailbox as InMemorySpec).capacity);
  }

  /** The thread that `place` means. */
  threadFor(behavior: Behavior, place: Place): number {
    if (place === 'here') return this.runtime.thread;
    const workers = this.runtime.port.sharedMemory.threads - 1;
    if (place !== 'worker' && 'node' in place) {
      throw lacking(behavior, 'a place on a node', 'the `node` option');
    }
    const wanted = place === 'worker' ? 0 : place.worker;
    if (wanted >= workers)
      throw lacking(behavior, `worker ${wanted}`, `\`workers: ${wanted + 1}\` or more`);
    return (
      1 + (place === 'worker' ? (Atomics.add(this.shared, NEXT_WORKER, 1) >>> 0) % workers : wanted)
    );
  }

  private startHere(
    { behavior, args, label, parent, started }: SpawnRequest,
    capacity: number,
  ): Route {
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

  /** Starts an actor that every thread is told of. `frontOf` gives it a {@link SpawnAnnouncement.front}. */
  announce(
    { behavior, args, label, place, mailbox, parent, started }: SpawnRequest,
    frontOf?: (locator: ThreadLocator) => Locator,
  ): Route {
    const { runtime } = this;
    const thread = this.threadFor(behavior, place);
    const encoded = runtime.serializer.encoder.encode(args, 'args');
    const { maxRestarts, withinMs, backoff } = behavior.supervise;
    const id = this.nextId();
    const isShared = mailbox.kind === 'waitFree';
    const locator: ThreadLocator = {
      kind: isShared ? 'waitFree' : 'inMemory',
      address: label ?? `${behavior.name}#${id}`,
      home: runtime.home,
      thread,
      id,
      capacity: isShared ? 0 : Math.min((mailbox as InMemorySpec).capacity, MAX_CAPACITY),
    };
    const spawned: SpawnAnnouncement = {
      locator,
      shared: isShared
        ? createSharedMailbox(mailbox as WaitFreeSpec, runtime.port.sharedMemory.threads)
        : undefined,
      front: frontOf?.(locator),
      recipe: place === 'here' ? undefined : { ...sourceOf(behavior), args: encoded },
      parent: parent && { thread: runtime.thread, locator: parent.route.locate() },
      limits: { maxRestarts, withinMs, backoff },
    };
    runtime.poller.start();
    if (started && place !== 'here') {
      runtime.starter.starting.set(id, { thread, address: locator.address, spawner: started });
    }
    runtime.broadcast.post({ type: 'born', spawned });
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

function lacking({ name }: Behavior, wish: string, option: string): PostlaneError {
  return new PostlaneError(
    'BAD_OPTION',
    `spawn: ${quote(name)} asks for ${wish}, which this system lacks. Give createSystem ${option}.`,
  );
}
