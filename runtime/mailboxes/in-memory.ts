import { clearTimeout, setImmediate, setTimeout } from '../../mailboxes/timers.ts';
import { BACKLOG_MESSAGES } from '../actor/backlog-gc.ts';
import type { Cell } from '../actor/cell.ts';
import type { ActorEnvironment } from '../actor/environment.ts';
import { type Command, type Locator, Route } from '../actor/route.ts';
import { Ask, DEFAULT_TIMEOUT_MS } from '../messaging/ask.ts';
import { areTimersFake } from '../messaging/clock.ts';
import type { CallOptions } from '../messaging/ref-types.ts';
import type { Reply } from '../messaging/reply.ts';
import type { Waitlist } from '../messaging/waitlist.ts';
import type { Watcher } from '../messaging/watcher-set.ts';
import type { Mailbox, Recipient, SystemMessage } from './mailbox.ts';
import { DEFAULT_CAPACITY, MAX_CAPACITY } from './specs.ts';

/** Another thread's or node's message holds room there until it is taken here. */
export interface CreditHolder {
  /** Frees that room, and returns where the reply goes. */
  taken(bytes: number): Reply | undefined;
}

// A message is four slots of a ring, not an object: name, payload, reply or origin, and size.
const SLOTS = 4;
const FROM_HERE = 0;
const SYSTEM_MESSAGE = -1;

// An idle actor has no ring. A drained one is kept here for the next actor that gets mail.
const NO_RING: unknown[] = [];
const spareRings: unknown[][] = [];
const MAX_SPARE_RINGS = 64;
const MAX_SPARE_SLOTS = 2 ** 20;
let spareSlots = 0;

/** Below this many messages a waiting sender gets room at once, and otherwise after this long. */
const SHALLOW = 1024;
const MAX_DRAIN_MS = 250;
const BACKLOG_SLOTS = BACKLOG_MESSAGES * SLOTS;

const resolved = Promise.resolve();

/** An `inMemory` mailbox, and the route to it from its own thread. */
export class LocalMailbox extends Route implements Mailbox {
  /** Set by whoever makes the cell. */
  cell = undefined as unknown as Cell;
  private ring = NO_RING;
  private head = 0;
  private used = 0;
  /** Messages from this thread. */
  private own = 0;
  /** 0 once closed, so that the check for room covers both. */
  private capacity: number;

  constructor(env: ActorEnvironment, capacity: number) {
    super(env);
    this.capacity = Math.min(capacity, MAX_CAPACITY) | 0;
  }

  get address(): string {
    return this.cell.address;
  }

  get load(): number {
    return this.own;
  }

  get depth(): number {
    return this.used / SLOTS;
  }

  override get isGone(): boolean {
    return this.capacity === 0;
  }

  override get copies(): boolean {
    return this.env.copyMessages;
  }

  locate(): Locator {
    return this.env.hooks.publish(this.cell, this.capacity || DEFAULT_CAPACITY);
  }

  command(command: Command): void {
    this.cell.command(command);
  }

  watch(watcher: Watcher): () => void {
    return this.cell.watch(watcher);
  }

  /**
   * An ask that finds the actor and the thread idle skips the ring and the scheduler's queue. One
   * microtask runs the turn, and that microtask's promise is the ask's.
   */
  override submit(
    name: string,
    payload: unknown,
    options: CallOptions | undefined,
    wantsReply: boolean,
  ): Promise<unknown> {
    const { cell } = this;
    const isPlain = wantsReply && options === undefined && this.used === 0 && !this.copies;
    if (!isPlain || this.own !== 0 || areTimersFake() || !cell.reserve())
      return super.submit(name, payload, options, wantsReply);
    this.own++;
    return resolved.then(() => {
      const ask = new Ask(this, name, DEFAULT_TIMEOUT_MS, 'reply');
      this.own--;
      if (this.waiting !== undefined) this.makeRoom(this.waiting);
      cell.runReserved(name, payload, ask);
      if (!ask.settled) this.env.askTimeouts.add(ask);
      return ask.result;
    });
  }

  /** Enqueues a message whose room was granted where it was sent. `bytes` is above 0. */
  accept(name: string, payload: unknown, origin: CreditHolder, bytes: number): void {
    if (this.capacity > 0) this.push(name, payload, origin, bytes);
    else this.env.deadLetter(this.address, name, payload, origin.taken(bytes));
  }

  inject(systemMessage: SystemMessage): void {
    if (this.capacity > 0) this.push('', systemMessage, undefined, SYSTEM_MESSAGE);
  }

  deliver(recipient: Recipient): boolean {
    if (this.used === 0) return false;
    const { ring, head } = this;
    const name = ring[head] as string;
    const payload = ring[head + 1];
    const source = ring[head + 2];
    const bytes = ring[head + 3] as number;
    ring[head + 1] = ring[head + 2] = undefined;
    this.head = (head + SLOTS) & (ring.length - 1);
    this.used -= SLOTS;
    if (this.used === 0) this.dropRing();

    if (bytes === FROM_HERE) {
      this.own--;
      if (this.waiting !== undefined) this.makeRoom(this.waiting);
      recipient.handle(name, payload, source as Reply | undefined);
    } else if (bytes === SYSTEM_MESSAGE) recipient.runSystemMessage(payload as SystemMessage);
    else recipient.handle(name, payload, (source as CreditHolder).taken(bytes));
    return true;
  }

  finish(): void {}

  close(deadLetters: Recipient): void {
    const { waiting } = this;
    this.capacity = 0;
    this.waiting = undefined;
    while (this.deliver(deadLetters));
    this.waiting = waiting;
    this.admit();
  }

  protected offer(name: string, payload: unknown, ask: Ask | undefined): boolean {
    if (this.own >= this.capacity && this.capacity > 0) return false;
    return this.offerHeld(this.hold(name, payload), name, ask);
  }

  protected hold(_name: string, payload: unknown): unknown {
    return this.copies ? this.env.hooks.copy(payload, 'payload') : payload;
  }

  protected offerHeld(payload: unknown, name: string, ask: Ask | undefined): boolean {
    if (this.own < this.capacity) {
      this.own++;
      this.push(
        name,
        payload,
        ask !== undefined && this.copies ? copying(ask, this.env) : ask,
        FROM_HERE,
      );
    } else if (this.capacity > 0) return false;
    else this.env.deadLetter(this.address, name, payload, ask);
    return true;
  }

  /**
   * A sender that tops up a deep mailbox keeps it deep, so that each payload lives long enough for
   * the collector to copy it. That costs several times the turn, so the backlog drains first.
   */
  private makeRoom(waiting: Waitlist): void {
    if (waiting.timer === undefined && this.own < SHALLOW) this.admit();
    else if (this.own === 0) setImmediate(() => this.admitAfterDrain(waiting));
    else waiting.timer ??= setTimeout(() => this.admitAfterDrain(waiting), MAX_DRAIN_MS);
  }

  private admitAfterDrain(waiting: Waitlist): void {
    clearTimeout(waiting.timer);
    waiting.timer = undefined;
    this.admit();
  }

  private push(
    name: string,
    payload: unknown,
    source: Reply | CreditHolder | undefined,
    bytes: number,
  ): void {
    if (this.used === this.ring.length) this.grow();
    const { ring } = this;
    const tail = (this.head + this.used) & (ring.length - 1);
    ring[tail] = name;
    ring[tail + 1] = payload;
    ring[tail + 2] = source;
    ring[tail + 3] = bytes;
    this.used += SLOTS;
    if (this.used === BACKLOG_SLOTS) this.env.scheduler.backlogGc.begin();
    this.cell.wake();
  }

  private grow(): void {
    const { ring, head, used } = this;
    if (used === 0 && spareRings.length > 0) {
      this.ring = spareRings.pop() as unknown[];
      spareSlots -= this.ring.length;
      return;
    }
    const larger =
      takeSpareAbove(used) ?? new Array<unknown>(Math.max(SLOTS, used * 2)).fill(undefined);
    for (let slot = 0; slot < used; slot++) larger[slot] = ring[(head + slot) & (used - 1)];
    this.ring = larger;
    this.head = 0;
  }

  private dropRing(): void {
    const { ring } = this;
    if (spareRings.length < MAX_SPARE_RINGS && spareSlots + ring.length <= MAX_SPARE_SLOTS) {
      spareRings.push(ring);
      spareSlots += ring.length;
    }
    this.ring = NO_RING;
    this.head = 0;
  }
}

/** Without this, each burst that began on a small spare would leave one more large one behind. */
function takeSpareAbove(slots: number): unknown[] | undefined {
  if (slots < SHALLOW) return undefined;
  const at = spareRings.findLastIndex((ring) => ring.length > slots);
  if (at < 0) return undefined;
  const ring = spareRings.splice(at, 1)[0] as unknown[];
  spareSlots -= ring.length;
  return ring;
}

function copying(ask: Ask, { hooks }: ActorEnvironment): Reply {
  return {
    get settled() {
      return ask.settled;
    },
    resolve(value) {
      try {
        ask.resolve(hooks.copy(value, 'reply'));
      } catch (error) {
        ask.reject(error);
      }
    },
    reject: (error) => ask.reject(error),
  };
}
