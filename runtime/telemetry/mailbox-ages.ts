/** At time `at` there was mail that will have been taken when the actor's turns reach `until`. */
interface Mark {
  readonly at: number;
  readonly until: number;
}

const MAX_MARKS = 32;
const MAX_BACKLOGS = 10_000;

/**
 * How long mail has waited, with no clock read for any message. Whoever finds an actor with mail
 * leaves a mark; the oldest mark that the actor has not worked past gives the age. A mark is later
 * than its messages, and hooks count as turns too, so the age is never too high.
 */
export class MailboxAges<Actor extends object> {
  private readonly marks = new Map<Actor, Mark[]>();

  get isEmpty(): boolean {
    return this.marks.size === 0;
  }

  /** Notes an actor's mail, and returns the age of the oldest of it. */
  observe(actor: Actor, turns: number, depth: number, now: number): number {
    if (depth === 0) {
      if (!this.isEmpty) this.marks.delete(actor);
      return 0;
    }
    let marks = this.marks.get(actor);
    if (marks === undefined) {
      if (this.marks.size >= MAX_BACKLOGS) return 0;
      marks = [];
      this.marks.set(actor, marks);
    }
    while (marks.length > 0 && ((marks[0].until - turns) | 0) <= 0) marks.shift();
    const until = (turns + depth) | 0;
    if (marks.at(-1)?.until !== until) marks.push({ at: now, until });
    if (marks.length > MAX_MARKS) thin(marks);
    return Math.max(0, now - marks[0].at);
  }

  /** The actors that had mail when last seen. */
  backlogged(): Actor[] {
    return [...this.marks.keys()];
  }
}

/** Drops the mark whose neighbours are closest in time, so that the rest stay evenly spread. */
function thin(marks: Mark[]): void {
  const gapAt = (index: number): number => marks[index + 1].at - marks[index - 1].at;
  let least = 1;
  for (let index = 2; index < marks.length - 1; index++) {
    if (gapAt(index) < gapAt(least)) least = index;
  }
  marks.splice(least, 1);
}
