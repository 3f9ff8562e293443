import type { Store } from '../../../mailboxes/recoverable/store.ts';
import type { ActorEnvironment } from '../../actor/environment.ts';
import { definitionOf } from '../protocol.ts';
import { inBackground } from './dependencies.ts';
import { CORE } from './format.ts';

/** Names come from the store and from peers. Past this many, each may be reported once more. */
const MAX_NAMES = 4096;
/** How long a program has to bring a definition that it does not list, by `entity` or `spawn`. */
const GRACE_MS = 250;

/** Reports, once each, the definitions and handlers that the store needs and the code lacks. */
export class UnknownNames {
  private readonly env: ActorEnvironment;
  private readonly isDefined: (name: string) => boolean;
  private readonly reported = new Set<string>();
  /** Definitions that were found in the store, and are within their `GRACE_MS`. */
  private readonly missing = new Set<string>();
  private cancelGrace: (() => void) | undefined = undefined;
  private isClosed = false;

  constructor(env: ActorEnvironment, isDefined: (name: string) => boolean) {
    this.env = env;
    this.isDefined = isDefined;
  }

  /** Looks for actors of unknown definitions. It reads no value, and never rejects. */
  async search(store: Store): Promise<void> {
    try {
      const pages = store.sampleOwners ? [await store.sampleOwners(CORE)] : store.owners(CORE);
      for await (const owners of pages) {
        if (this.isClosed) return;
        let prefix = '/';
        for (const owner of owners) {
          if (owner.startsWith(prefix)) continue;
          const name = definitionOf(owner);
          prefix = `${name}/`;
          if (!this.isDefined(name)) this.notice(name);
        }
      }
    } catch {
      // The store has closed or failed, which the coordinator reports.
    }
  }

  close(): void {
    this.isClosed = true;
    this.reportMissing();
  }

  /** True only the first time, when the caller is to report the definition. */
  isNews(name: string): boolean {
    const { reported } = this;
    if (reported.has(name)) return false;
    if (reported.size === MAX_NAMES) reported.clear();
    reported.add(name);
    return true;
  }

  handler(definition: string, message: string): void {
    if (!this.isNews(`${definition}/${message}`)) return;
    this.env.hooks.logger.warn(
      { definition, message },
      'The store holds mail or timers for a handler that their definition lacks. They are kept, and run at the first start that has it. To be rid of them, add a handler that does nothing but cancel its timer',
    );
  }

  private notice(name: string): void {
    if (this.missing.size < MAX_NAMES) this.missing.add(name);
    this.cancelGrace ??= inBackground(this.env.clock, GRACE_MS, () => this.reportMissing());
  }

  private reportMissing(): void {
    this.cancelGrace?.();
    this.cancelGrace = undefined;
    for (const definition of this.missing) {
      if (this.isDefined(definition) || !this.isNews(definition)) continue;
      this.env.hooks.logger.warn(
        { definition },
        'The store holds actors of a definition that is not in `actors`. They are kept, and run again once it is listed under that name',
      );
    }
    this.missing.clear();
  }
}
