import type { Stage } from '../actor/stage.ts';

/** Names come from the store and from peers. Past this many, each may be reported once more. */
const MAX_NAMES = 4096;

/** Reports, once each, the definitions and handlers that the store needs and the code lacks. */
export class UnknownNames {
  private readonly stage: Stage;
  private readonly reported = new Set<string>();

  constructor(stage: Stage) {
    this.stage = stage;
  }

  /** True only the first time, when the caller is to report the definition. */
  isNews(name: string): boolean {
    const { reported } = this;
    if (reported.has(name)) return false;
    if (reported.size === MAX_NAMES) reported.clear();
    reported.add(name);
    return true;
  }

  definition(definition: string): void {
    if (!this.isNews(definition)) return;
    this.stage.world.logger.warn(
      { definition },
      'The store holds actors of a definition that is not in `actors`. They are kept, and run again once it is listed under that name',
    );
  }

  handler(definition: string, message: string): void {
    if (!this.isNews(`${definition}/${message}`)) return;
    this.stage.world.logger.warn(
      { definition, message },
      'The store holds mail or timers for a handler that their definition lacks. They are kept, and run at the first start that has it. To be rid of them, add a handler that does nothing but cancel its timer',
    );
  }
}
