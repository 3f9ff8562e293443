import { MAX_DELAY_MS } from '../../../mailboxes/options.ts';
import type { Clock } from '../../actor/clock.ts';
import { digest } from '../ids.ts';
import type { TimerSetting } from '../protocol.ts';
import { type Books, wallTime } from './books.ts';
import { pagesOf, parse, TIMERS, type TimerFields } from './records.ts';

export interface Alarm {
  readonly key: string;
  readonly name: string;
  readonly payload: Uint8Array;
  /** Of its next tick. */
  readonly stamp: string;
  readonly dueAt: number;
  readonly everyMs: number | undefined;
}

/** Calls `callback` once the stored time `dueAt` has come, however far off. Returns the undo. */
export function callAt(clock: Clock, dueAt: number, callback: () => void): () => void {
  const delay = (): number => Math.min(MAX_DELAY_MS, Math.max(0, dueAt - wallTime(clock)));
  const check = (): void => {
    if (delay() === 0) callback();
    else cancel = clock.after(delay(), check);
  };
  let cancel = clock.after(delay(), check);
  return () => cancel();
}

export async function readAlarms({ writer }: Books, address: string): Promise<Alarm[]> {
  const alarms: Alarm[] = [];
  for await (const page of pagesOf(writer, address, TIMERS)) {
    for (const { key, value } of page) {
      const [[name, stamp, dueAt, everyMs], payload] = parse<TimerFields>(value);
      alarms.push({ key: key as string, name, stamp, dueAt, everyMs, payload });
    }
  }
  return alarms.sort((a, b) => a.dueAt - b.dueAt);
}

/** One actor's stored timers. A timer's record stays until the turn of its tick has ended. */
export class Alarms {
  private readonly books: Books;
  private readonly address: string;
  private readonly ring: (alarm: Alarm) => void;
  private readonly armed = new Map<string, { alarm: Alarm; cancel: () => void }>();

  constructor(books: Books, address: string, ring: (alarm: Alarm) => void) {
    this.books = books;
    this.address = address;
    this.ring = ring;
  }

  /** Starts a timer that is already stored. */
  arm(alarm: Alarm): void {
    const { stage } = this.books.premises;
    this.armed.get(alarm.key)?.cancel();
    const cancel = callAt(stage.clock, alarm.dueAt, () => stage.draining || this.ring(alarm));
    this.armed.set(alarm.key, { alarm, cancel });
  }

  /** Sets a timer, or without a setting cancels it. */
  change(key: string, setting: TimerSetting | undefined): void {
    if (setting !== undefined) {
      const { ms, repeats, name, payload, stamp } = setting;
      const everyMs = repeats ? ms : undefined;
      this.store({ key, name, payload, stamp, dueAt: this.now() + ms, everyMs });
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
    const onTime = alarm.dueAt + alarm.everyMs;
    const dueAt = onTime > this.now() ? onTime : this.now() + alarm.everyMs;
    this.store({ ...alarm, dueAt, stamp: digest(alarm.stamp) });
  }

  /** Stops every timer, leaving the store as it is. Returns when the first is due. */
  disarm(): number {
    let first = Infinity;
    for (const { alarm, cancel } of this.armed.values()) {
      cancel();
      first = Math.min(first, alarm.dueAt);
    }
    this.armed.clear();
    return first;
  }

  private now(): number {
    return wallTime(this.books.premises.stage.clock);
  }

  private store(alarm: Alarm): void {
    const fields: TimerFields = [alarm.name, alarm.stamp, alarm.dueAt, alarm.everyMs];
    this.books.records.put(this.address, TIMERS, alarm.key, fields, alarm.payload);
    this.arm(alarm);
  }
}
