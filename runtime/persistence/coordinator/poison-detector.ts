import { PostlaneError } from '../../../mailboxes/errors.ts';
import { DEFAULT_MAX_ATTEMPTS } from '../../actor/supervision.ts';
import { quote } from '../../messaging/quote.ts';
import type { Folio } from './actor-entry.ts';
import type { Clerk } from './batch-tracker.ts';
import { later } from './dependencies.ts';
import { type Letter, QUERY } from './message-queue.ts';

/** A message is a suspect once it has been first in its queue through this many crashes. */
const CRASHES_TO_SUSPECT = 2;
/** Turns run ahead of the disk, so what ends a process may lie this far behind the stored front. */
const PROBATION_LETTERS = 1024;
/** How long a trial waits for other turns to end, and then how long others wait for it. */
const PATIENCE_MS = 1_000;

interface Trial {
  readonly folio: Folio;
  readonly letter: Letter;
  phase: 'clearing' | 'marking' | 'running' | 'over';
  /** It is taking long, and actors that are not suspects carry on. */
  isLate: boolean;
  /** The actors that it asks, and those that they ask. */
  readonly guests: Set<string>;
  cancel: () => void;
}

/** What trials need from whoever delivers the mail. */
export interface Bailiff {
  /** No letter is out on any thread. */
  isQuiet(): boolean;
  advance(folio: Folio): void;
  /** Fails the actor's first letter without a turn. */
  condemn(folio: Folio, error: unknown): void;
}

/**
 * Finds the message that keeps killing its worker or process. Suspects run alone, one at a time,
 * each behind a stored mark, and only those runs count against a message.
 */
export class Trials {
  private readonly clerk: Clerk;
  private readonly bailiff: Bailiff;
  private current: Trial | undefined = undefined;
  private readonly bystanders = new Set<Folio>();
  private readonly suspects = new Set<Folio>();

  constructor(clerk: Clerk, bailiff: Bailiff) {
    this.clerk = clerk;
    this.bailiff = bailiff;
  }

  /** Whether a letter may be delivered now. After false, the folio is advanced when that changes. */
  permits(folio: Folio, letter: Letter): boolean {
    const { current } = this;
    if (folio.isPaused) return false;
    if (folio.isRecovered && letter.kind !== QUERY) {
      folio.isRecovered = false;
      folio.isPaused = true;
      this.accuse(folio, letter, PROBATION_LETTERS);
      this.whenDurable(() => {
        folio.isPaused = false;
        this.bailiff.advance(folio);
      });
      return false;
    }
    const isSuspect = folio.probation > 0 && letter.kind !== QUERY;
    if (current === undefined) {
      if (isSuspect && folio.mail.out === 0) this.begin(folio, letter);
      return !isSuspect;
    }
    if (current.folio === folio) return current.phase === 'running' && current.letter === letter;
    if (current.guests.has(folio.address) || (current.isLate && !isSuspect)) return true;
    (isSuspect ? this.suspects : this.bystanders).add(folio);
    return false;
  }

  /** `letter` was first in its queue when its thread or process died. */
  accuse(folio: Folio, { stamp }: Letter, probation: number): void {
    const earlier = folio.strike?.stamp === stamp ? folio.strike : { crashes: 0, trials: 0 };
    const crashes = earlier.crashes + 1;
    this.clerk.touch(folio);
    folio.setStrike({ stamp, crashes, trials: earlier.trials });
    if (crashes >= CRASHES_TO_SUSPECT) folio.probation = Math.max(folio.probation, probation);
  }

  /** A turn of `asker` is about to ask `address`, which must not wait for that turn. */
  invite(asker: Folio, address: string): void {
    const { current } = this;
    if (current?.folio === asker || current?.guests.has(asker.address)) current.guests.add(address);
  }

  concluded(folio: Folio, letter: Letter): void {
    if (folio.strike !== undefined && folio.strike.stamp === letter.stamp)
      folio.setStrike(undefined);
    if (folio.probation > 0) folio.probation = folio.mail.isEmpty ? 0 : folio.probation - 1;
    const { current } = this;
    if (current === undefined) return;
    if (current.letter === letter) this.end(current);
    else if (this.bailiff.isQuiet()) this.mark(current);
  }

  /** The actor has left its thread. Unless the thread died, its trial does not count. */
  adjourn(folio: Folio, hasDied: boolean): void {
    const { current } = this;
    if (current?.folio !== folio || current.phase === 'over') return;
    const { strike } = folio;
    if (strike && current.phase !== 'clearing' && !(hasDied && current.phase === 'running')) {
      folio.setStrike({ ...strike, trials: strike.trials - 1 });
    }
    this.end(current);
  }

  private begin(folio: Folio, letter: Letter): void {
    const trials = folio.strike?.stamp === letter.stamp ? folio.strike.trials : 0;
    const trial: Trial = {
      folio,
      letter,
      phase: 'clearing',
      isLate: false,
      guests: new Set(),
      cancel() {},
    };
    this.current = trial;
    if (trials >= (folio.behavior?.supervise.maxAttempts ?? DEFAULT_MAX_ATTEMPTS)) {
      const text = `${quote(letter.name)} was run alone ${trials} times by ${quote(folio.address)}, and each time its worker or process died. Fix the handler, then send the message again.`;
      this.bailiff.condemn(folio, new PostlaneError('POISON_MESSAGE', text));
      return;
    }
    letter.attempt = trials + 1;
    if (this.bailiff.isQuiet()) this.mark(trial);
    else trial.cancel = this.patiently(() => this.mark(trial));
  }

  private mark(trial: Trial): void {
    const { folio, letter } = trial;
    if (trial.phase !== 'clearing') return;
    trial.cancel();
    trial.phase = 'marking';
    this.clerk.touch(folio);
    folio.setStrike({ stamp: letter.stamp, crashes: CRASHES_TO_SUSPECT, trials: letter.attempt });
    this.whenDurable(() => {
      if (trial.phase !== 'marking') return;
      trial.phase = 'running';
      trial.cancel = this.patiently(() => {
        trial.isLate = true;
        this.releaseBystanders();
      });
      this.bailiff.advance(folio);
    });
  }

  /** Nothing else runs until the end is durable, or a crash would count against this message. */
  private end(trial: Trial): void {
    trial.cancel();
    trial.phase = 'over';
    this.suspects.add(trial.folio);
    this.whenDurable(() => {
      this.current = undefined;
      this.releaseBystanders();
      for (const folio of this.suspects) {
        if (this.current !== undefined) break;
        this.suspects.delete(folio);
        this.bailiff.advance(folio);
      }
    });
  }

  private releaseBystanders(): void {
    const bystanders = [...this.bystanders];
    this.bystanders.clear();
    for (const folio of bystanders) this.bailiff.advance(folio);
  }

  private patiently(action: () => void): () => void {
    return later(this.clerk.books.premises.stage.clock, PATIENCE_MS, action);
  }

  private whenDurable(action: () => void): void {
    this.clerk.books.writer.sync().then(action, () => {});
  }
}
