import type { SystemEvent } from '../actor/events.ts';
import { shortened } from '../telemetry/actor-tree.ts';
import type { Incident } from './browser/protocol.ts';

const MAX_RECENT_EVENTS = 50;
/** A class's name or a code, and nothing that looks like a sentence. */
const IDENTIFIER = /^[A-Za-z_$][\w$]{0,63}$/;

/** The latest events of some kinds. Those that are alike share a line. */
export class RecentEvents {
  /** Oldest first. */
  private readonly lines = new Map<string, Incident>();

  get latest(): Incident[] {
    return [...this.lines.values()].reverse();
  }

  add(event: SystemEvent): void {
    const { lines } = this;
    const line = {
      type: event.type,
      subject: shortened(subjectOf(event)),
      name: 'name' in event ? shortened(event.name) : '',
      cause: 'error' in event ? kindOf(event.error) : 'reason' in event ? event.reason : '',
    };
    const key = JSON.stringify(line);
    const count = (lines.get(key)?.count ?? 0) + 1;
    lines.delete(key);
    lines.set(key, { ...line, count, at: Date.now() });
    if (lines.size > MAX_RECENT_EVENTS) lines.delete(lines.keys().next().value as string);
  }
}

function subjectOf(event: SystemEvent): string {
  if ('address' in event) return event.address;
  if ('worker' in event) return `worker ${event.worker}`;
  return 'node' in event ? event.node : 'the store';
}

function kindOf(error: unknown): string {
  try {
    const { name, code } =
      error instanceof Error ? (error as NodeJS.ErrnoException) : ({} as never);
    return [name, code]
      .filter((part) => typeof part === 'string' && IDENTIFIER.test(part))
      .join(' ');
  } catch {
    // A user's getter.
    return '';
  }
}
