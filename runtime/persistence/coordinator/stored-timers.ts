import { digest } from '../ids.ts';
import type { TimerSetting } from '../protocol.ts';
import type { Books } from './dependencies.ts';
import { pagesOf, parse, TIMERS, type TimerFields } from './format.ts';
import type { Due } from './timer-queue.ts';

export interface Alarm extends Due {
  readonly key: string;
  readonly name: string;
  readonly payload: Uint8Array;
  /** Of its next tick. */
  readonly stamp: string;
  readonly everyMs: number | undefined;
}

/** Each timer's `offset`, which the store does not hold: one for all, or by key. */
export type Offsets = number | ReadonlyMap<string, number>;

/** What is remembered of the timers of an actor that is not in memory. */
export interface Summary {
  /** Comes when the first of them does. */
  readonly due: Due | undefined;
  readonly offsets: Offsets | undefined;
}

export const NO_TIMERS: Summary = { due: undefined, offsets: undefined };

export function summarize(alarms: readonly Alarm[]): Summary {
  if (alarms.length === 0) return NO_TIMERS;
  let [dueAt, monotonic] = [Infinity, Infinity];
  for (const alarm of alarms) {
    dueAt = Math.min(dueAt, alarm.dueAt);
    monotonic = Math.min(monotonic, alarm.dueAt - alarm.offset);
  }
  const [{ offset }] = alarms;
  if (alarms.every((alarm) => alarm.offset === offset))
    return { due: { dueAt, offset }, offsets: offset };
  const offsets = new Map(alarms.map((alarm) => [alarm.key, alarm.offset]));
  return { due: { dueAt, offset: dueAt - monotonic }, offsets };
}

/** Without `offsets`, an earlier process set the timers. */
export async function readAlarms(
  { writer, timers }: Books,
  address: string,
  offsets?: Offsets,
): Promise<Alarm[]> {
  const alarms: Alarm[] = [];
  for await (const page of pagesOf(writer, address, TIMERS)) {
    const now = timers.now();
    for (const { key, value } of page) {
      const [[name, stamp, dueAt, everyMs], payload] = parse<TimerFields>(TIMERS, key, value);
      const known = typeof offsets === 'object' ? offsets.get(key as string) : offsets;
      // A tick that is more than its interval away shows how far the clock has gone back.
      const offset = known ?? timers.offset + Math.max(0, dueAt - now - (everyMs ?? Infinity));
      alarms.push({ key: key as string, name, stamp, dueAt, offset, everyMs, payload });
    }
  }
  return alarms.sort((a, b) => a.dueAt - a.offset - (b.dueAt - b.offset));
}

interface Armed {
  readonly alarm: Alarm;
  readonly cancel: () => void;
  /** A suspended one has no handler, and does not wake its actor. */
  state: 'pending' | 'rung' | 'suspended';
}

/** One actor's stored timers. A timer's record stays until the turn of its tick has ended. */
export class Alarms {
  private readonly books: Books;
  private readonly address: string;
  private readonly ring: (alarm: Alarm) => void;
  private readonly armed = new Map<string, Armed>();

  constructor(books: Books, address: string, ring: (alarm: Alarm) => void) {
    this.books = books;
    this.address = address;
    this.ring = ring;
  }

  /** Starts a timer that is already stored. */
  arm(alarm: Alarm): void {
    this.armed.get(alarm.key)?.cancel();
    const cancel = this.books.timers.add(alarm, () => this.fire(armed));
    const armed: Armed = { alarm, cancel, state: 'pending' };
    this.armed.set(alarm.key, armed);
  }

  /** Fires those that are due now, rather than in the event loop's next turn. */
  fireDue(): void {
    for (const armed of [...this.armed.values()]) {
      if (armed.state !== 'pending' || !this.books.timers.isDue(armed.alarm)) continue;
      armed.cancel();
      this.fire(armed);
    }
  }

  /** Leaves a timer that has rung in the store, to ring again when the actor is next read. */
  suspend(key: string): void {
    (this.armed.get(key) as Armed).state = 'suspended';
  }

  /** Sets a timer, or without a setting cancels it. */
  change(key: string, setting: TimerSetting | undefined): void {
    if (setting !== undefined) {
      const { ms, repeats, name, payload, stamp } = setting;
      const everyMs = repeats ? ms : undefined;
      const { timers } = this.books;
      const dueAt = timers.now() + ms;
      this.store({ key, name, payload, stamp, dueAt, offset: timers.offset, everyMs });
    } else if (this.armed.has(key)) {
      this.armed.get(key)?.cancel();
      this.armed.delete(key);
      this.books.writer.delete(this.address, TIMERS, key);
    }
  }

  /** False for the tick of a timer that has since been cancelled or replaced. */
  isCurrent(key: string, stamp: string): boolean {
    return this.armed.get(key)?.alarm.stamp === stamp;
  }

  /** A tick has been handled. Ticks that were missed meanwhile are not made up for. */
  ticked(key: string, stamp: string): void {
    const alarm = this.armed.get(key)?.alarm;
    // A hook that ran ahead of the tick may have set another timer under its key.
    if (alarm?.stamp !== stamp) return;
    if (alarm.everyMs === undefined) {
      this.change(key, undefined);
      return;
    }
    const { timers } = this.books;
    const now = timers.now();
    const onTime = alarm.dueAt + alarm.everyMs;
    // The tick came before its time if the wall clock has gone back.
    const dueAt = onTime > now && alarm.dueAt <= now ? onTime : now + alarm.everyMs;
    this.store({ ...alarm, dueAt, offset: timers.offset, stamp: digest(alarm.stamp) });
  }

  /** Stops every timer, leaving the store as it is. */
  disarm(): Summary {
    const alarms: Alarm[] = [];
    for (const { alarm, cancel, state } of this.armed.values()) {
      cancel();
      if (state !== 'suspended') alarms.push(alarm);
    }
    this.armed.clear();
    return summarize(alarms);
  }

  private fire(armed: Armed): void {
    if (this.books.premises.stage.draining) return;
    armed.state = 'rung';
    this.ring(armed.alarm);
  }

  private store(alarm: Alarm): void {
    const fields: TimerFields = [alarm.name, alarm.stamp, alarm.dueAt, alarm.everyMs];
    this.books.records.put(this.address, TIMERS, alarm.key, fields, alarm.payload);
    this.arm(alarm);
  }
}
