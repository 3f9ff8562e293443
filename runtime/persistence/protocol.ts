import type { Behavior } from '../actor/definition.ts';
import type { Locator } from '../actor/route.ts';
import type { Ask } from '../messaging/ask.ts';
import { bareName } from '../messaging/headers.ts';
import type { Reply } from '../messaging/reply.ts';
import type { Source } from '../threads/announcements.ts';

/** Finds a recoverable actor. It names nothing that a restart changes, so it can be stored. */
export interface StoredLocator extends Locator {
  readonly kind: 'recoverable';
  /** The node whose store has the actor. Absent without a node, and in a cluster. */
  readonly home: { readonly node: string } | undefined;
  /** Set only for an actor that was spawned, which a message does not bring into being. */
  readonly capacity: number | undefined;
}

export const REQUEST_KINDS = [
  'tell',
  'send',
  'ask',
  'outcome',
  'lookup',
  'spawn',
  'watch',
  'unwatch',
  'stop',
  'kill',
  'delete',
  'resend',
  'discard',
  'job',
  'clear',
  'parcels',
] as const;

/** A call to a recoverable actor. Plain data, as is its answer: the codec carries both. */
export interface Request {
  readonly kind: (typeof REQUEST_KINDS)[number];
  readonly to: StoredLocator;
  /** Of a message, a kept failure, a job or a watch; for parcels, of the outbox they come from. */
  readonly name: string;
  /** A message's encoded payload, or the arguments of a spawn. */
  readonly payload: Uint8Array;
  /** From ids.ts. */
  readonly id: string | undefined;
  readonly placing?: Placing;
  readonly parcels?: readonly OutboxEntry[];
}

/** Where a spawned actor is to run, and how the main thread finds a definition that it lacks. */
interface Placing {
  readonly thread: number;
  readonly source: Source | undefined;
}

/** A message from a turn to a recoverable actor. */
export interface Send {
  readonly to: StoredLocator;
  readonly name: string;
  readonly payload: Uint8Array;
  readonly id: string | undefined;
  /** The same when the turn runs again, so the message keeps its `messageId`. */
  readonly stamp: string;
}

/** A send that went through its sender's outbox. Numbers rise from one to the next. */
export interface OutboxEntry extends Send {
  readonly seq: number;
}

export interface TimerSetting {
  readonly ms: number;
  readonly repeats: boolean;
  readonly name: string;
  readonly payload: Uint8Array;
  readonly stamp: string;
}

/** A table's key as it is stored, and its value, or none for a row that is gone. */
export type Row = readonly [key: string, value: Uint8Array | undefined];

/** All that one turn did. */
export interface TurnReport {
  readonly activationId: number;
  /** A message's turn is that of the oldest delivery not yet reported. */
  readonly of: 'message' | 'started' | 'stopped';
  readonly failed: boolean;
  /** The reply, or the error. */
  readonly value: Uint8Array;
  readonly state: Uint8Array | undefined;
  readonly rows: readonly Row[] | undefined;
  readonly sends: readonly Send[] | undefined;
  /** By key. No setting means cancelled. */
  readonly timers: ReadonlyMap<string, TimerSetting | undefined> | undefined;
}

/** What a thread needs to run an actor. The rows of its table come ahead of it. */
export interface ActivationSnapshot {
  /** Names this one stay of the actor on a thread. Reports under an old activation id are ignored. */
  readonly activationId: number;
  readonly locator: StoredLocator;
  /** The definition itself on the main thread. */
  readonly definition: Behavior | Source;
  /** Of a spawned actor. An entity's state receives its key. */
  readonly args: Uint8Array | undefined;
  readonly state: Uint8Array | undefined;
  readonly version: number;
}

export interface Delivery {
  readonly name: string;
  readonly payload: Uint8Array;
  readonly stamp: string;
  readonly attempt: number;
  /** What becomes of the handler's result: an asker gets it, a receipt keeps it, or neither. */
  readonly reply: 'awaited' | 'kept' | 'unwanted';
  /** Set for a timer's message. */
  readonly timerKey?: string | undefined;
}

/** Why an actor left its thread: the coordinator asked, it called `stop`, it did so in `started`, or it failed. */
export interface Deactivation {
  readonly activationId: number;
  readonly reason: 'unloaded' | 'stopped' | 'declined' | 'failed';
  readonly error?: unknown;
  /** Some of what it sent to other kinds of mailbox is still on its thread: see `whenSent`. */
  readonly isSending?: boolean;
}

/** The coordinator, as a thread calls it. Calls arrive in order. */
export interface CoordinatorPort {
  submit(request: Request, caller: Reply | undefined): void;
  /** The caller, which stood for `ask`, has stopped waiting. */
  forget(caller: Reply, ask: Ask): void;
  /** Throws, having committed nothing, if the report is too large to carry. */
  commit(report: TurnReport): void;
  /** Resolves once all that the actor has received, done and sent to `target` is durable. */
  settle(activationId: number, target: StoredLocator | undefined): Promise<void>;
  deactivate(deactivation: Deactivation): void;
}

/** A thread, as the coordinator calls it. Calls arrive in order. */
export interface ThreadPort {
  addRows(activationId: number, rows: readonly Row[]): void;
  load(snapshot: ActivationSnapshot): void;
  deliver(activationId: number, delivery: Delivery): void;
  /** Has the actor leave after the turn in progress. */
  unload(activationId: number): void;
  /** Has the actor forgotten at once, with no hook and no report. */
  abandon(activationId: number): void;
  /** Settles once the messages of an actor that left with `isSending` have gone on. */
  whenSent(activationId: number): Promise<unknown>;
  /** Gives back the room of `count` messages to one actor. */
  credit(to: Pick<StoredLocator, 'address' | 'home'>, count: number): void;
  /** Gives back the `weightOf` messages that are now in the store. */
  releaseBytes(bytes: number): void;
}

export const NO_BYTES: Uint8Array = new Uint8Array(0);

/** About how much memory a message takes. */
export const weightOf = (payload: Uint8Array): number => payload.length + 256;

/** A request that carries no message. */
export const requestFor = (kind: Request['kind'], to: StoredLocator, name = ''): Request => ({
  kind,
  to,
  name,
  payload: NO_BYTES,
  id: undefined,
});

export const isMessage = ({ kind }: Request): boolean =>
  kind === 'ask' || kind === 'tell' || kind === 'send';

/** `name` may carry a trace context. */
export const isReadOnly = ({ readOnly }: Behavior, name: string): boolean =>
  readOnly.length > 0 && readOnly.includes(bareName(name));

export const locatorOf = (address: string, capacity?: number, node?: string): StoredLocator => ({
  kind: 'recoverable',
  address,
  home: node === undefined ? undefined : { node },
  capacity,
});

/** An address is a definition's name, which has no slash, then a slash and a key. */
export const definitionOf = (address: string): string => address.slice(0, address.indexOf('/'));
export const keyOf = (address: string): string => address.slice(address.indexOf('/') + 1);

/** Tells actors of different nodes apart. No address begins with '#'. */
export const fullAddress = ({ address, home }: Pick<StoredLocator, 'address' | 'home'>): string =>
  home === undefined ? address : `#${home.node.length}:${home.node}${address}`;
