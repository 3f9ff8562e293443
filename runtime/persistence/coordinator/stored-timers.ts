import { digest } from '../ids.ts';
import type { TimerSetting } from '../protocol.ts';
import type { CoordinatorContext } from './dependencies.ts';
import { pagesOf, parse, TIMERS, type TimerFields } from './format.ts';
import type { Due } from './timer-queue.ts';

export interface StoredTimer extends Due {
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

export function summarize(storedTimers: readonly StoredTimer[]): Summary {
  if (storedTimers.length === 0) return NO_TIMERS;
  let [dueAt, monotonic] = [Infinity, Infinity];
  for (const timer of storedTimers) {
    dueAt = Math.min(dueAt, timer.dueAt);
    monotonic = Math.min(monotonic, timer.dueAt - timer.offset);
  }
  const [{ offset }] = storedTimers;
  if (storedTimers.every((timer) => timer.offset === offset))
    return { due: { dueAt, offset }, offsets: offset };
  const offsets = new Map(storedTimers.map((timer) => [timer.key, timer.offset]));
  return { due: { dueAt, offset: dueAt - monotonic }, offsets };
}

/** Without `offsets`, an earlier process set the timers. */
export async function readStoredTimers(
  { writer, timers }: CoordinatorContext,
  address: string,
  offsets?: Offsets,
): Promise<StoredTimer[]> {
  const storedTimers: StoredTimer[] = [];
  for await (const page of pagesOf(writer, address, TIMERS)) {
    const now = timers.now();
    for (const { key, value } of page) {
      const [[name, stamp, dueAt, everyMs], payload] = parse<TimerFields>(TIMERS, key, value);
      const known = typeof offsets === 'object' ? offsets.get(key as string) : offsets;
      // A tick that is more than its interval away shows how far the clock has gone back.
      const offset = known ?? timers.offset + Math.max(0, dueAt - now - (everyMs ?? Infinity));
      storedTimers.push({ key: key as string, name, stamp, dueAt, offset, everyMs, payload });
    }
  }
  return storedTimers.sort((a, b) => a.dueAt - a.offset - (b.dueAt - b.offset));
}

interface Armed {
  readonly timer: StoredTimer;
  readonly cancel: () => void;
  /** A suspended one has no handler, and does not wake its actor. */
  state: 'pending' | 'rung' | 'suspended';
}

/** One actor's stored timers. A timer's record stays until the turn of its tick has ended. */
export class StoredTimers {
  private readonly context: CoordinatorContext;
  private readonly address: string;
  private readonly timerDue: (timer: StoredTimer) => void;
  private readonly armed = new Map<string, Armed>();

  constructor(
    context: CoordinatorContext,
    address: string,
    timerDue: (timer: StoredTimer) => void,
  ) {
    this.context = context;
    this.address = address;
    this.timerDue = timerDue;
  }

  /** Starts a timer that is already stored. */
  arm(timer: StoredTimer): void {
    this.armed.get(timer.key)?.cancel();
    const cancel = this.context.timers.add(timer, () => this.fire(armed));
    const armed: Armed = { timer, cancel, state: 'pending' };
    this.armed.set(timer.key, armed);
  }

  /** Fires those that are due now, rather than in the event loop's next turn. */
  fireDue(): void {
    for (const armed of [...this.armed.values()]) {
      if (armed.state !== 'pending' || !this.context.timers.isDue(armed.timer)) continue;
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
      const { timers } = this.context;
      const dueAt = timers.now() + ms;
      this.store({ key, name, payload, stamp, dueAt, offset: timers.offset, everyMs });
    } else if (this.armed.has(key)) {
      this.armed.get(key)?.cancel();
      this.armed.delete(key);
      this.context.writer.delete(this.address, TIMERS, key);
    }
  }

  /** False for the tick of a timer that has since been cancelled or replaced. */
  isCurrent(key: string, stamp: string): boolean {
    return this.armed.get(key)?.timer.stamp === stamp;
  }

  /** A tick has been handled. Ticks that were missed meanwhile are not made up for. */
  ticked(key: string, stamp: string): void {
    const timer = this.armed.get(key)?.timer;
    // A hook that ran ahead of the tick may have set another timer under its key.
    if (timer?.stamp !== stamp) return;
    if (timer.everyMs === undefined) {
      this.change(key, undefined);
      return;
    }
    const { timers } = this.context;
    const now = timers.now();
    const onTime = timer.dueAt + timer.everyMs;
    // The tick came before its time if the wall clock has gone back.
    const dueAt = onTime > now && timer.dueAt <= now ? onTime : now + timer.everyMs;
    this.store({ ...timer, dueAt, offset: timers.offset, stamp: digest(timer.stamp) });
  }

  /** Stops every timer, leaving the store as it is. */
  disarm(): Summary {
    const storedTimers: StoredTimer[] = [];
    for (const { timer, cancel, state } of this.armed.values()) {
      cancel();
      if (state !== 'suspended') storedTimers.push(timer);
    }
    this.armed.clear();
    return summarize(storedTimers);
  }

  private fire(armed: Armed): void {
    if (this.context.deps.env.draining) return;
    armed.state = 'rung';
    this.timerDue(armed.timer);
  }

  private store(timer: StoredTimer): void {
    const fields: TimerFields = [timer.name, timer.stamp, timer.dueAt, timer.everyMs];
    this.context.records.put(this.address, TIMERS, timer.key, fields, timer.payload);
    this.arm(timer);
  }
}
