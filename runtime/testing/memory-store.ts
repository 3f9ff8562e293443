import { PostlaneError } from '../../mailboxes/errors.ts';
import { markInstances } from '../../mailboxes/package-copies.ts';
import type { Batch } from '../../mailboxes/recoverable/batch.ts';
import * as is from '../../mailboxes/validation.ts';
import type { OpenedStore } from '../persistence/opened-store.ts';
import { STORE_RULES, type StoreOptions, type StoreSpec } from '../persistence/options.ts';
import { tearDown } from '../system/shutdown.ts';
import type { SystemState } from '../system/system-state.ts';
import { MemoryStoreData } from './memory-store-data.ts';
import { MemoryStoreSession } from './memory-store-session.ts';

/** When a memory store is to crash. */
export interface CrashPlan {
  /** Counts from now: 1 is the next commit. */
  readonly commit: number;
  /** `'before'` loses that commit. `'after'`, the default, keeps it, but nobody hears of it. */
  readonly when?: 'before' | 'after' | undefined;
}

/** A store in memory, which one system after another can open. */
export interface MemoryStore extends StoreSpec {
  /** How many commits have taken effect. */
  readonly commits: number;
  /** How many crashes there have been. */
  readonly crashes: number;
  /**
   * Kills the system that has the store open, as a power cut would. What was not committed is lost,
   * no hook runs, and calls that are waiting reject. The store can be opened again at once.
   */
  crash(): void;
  /** Plans one crash, in place of any other. With `undefined`, plans none. */
  crashAt(plan: CrashPlan | undefined): void;
}

const PLAN_RULES = { commit: is.integer(1), when: is.oneOf('before', 'after') };

export class CrashableStore implements MemoryStore {
  readonly options: StoreOptions;
  commits = 0;
  crashes = 0;
  private readonly contents = new MemoryStoreData();
  private user:
    | { readonly session: MemoryStoreSession; readonly state: SystemState | undefined }
    | undefined;
  /** Its `commit` counts from the store's first. */
  private plan: CrashPlan | undefined;

  constructor(options: StoreOptions) {
    this.options = options;
  }

  async open(state?: SystemState): Promise<OpenedStore> {
    if (this.user && !this.user.session.refusal) {
      const text =
        'The memory store is open in another system. Shut that one down, or call `store.crash()`.';
      throw new PostlaneError('STORE_LOCKED', text);
    }
    this.user = {
      session: new MemoryStoreSession(this.contents, (batch) => this.write(batch)),
      state,
    };
    return { store: this.user.session };
  }

  crash(): void {
    const { user } = this;
    if (user === undefined || user.session.refusal) return;
    const text = 'The memory store has crashed, and its system with it. Start a new system on it.';
    user.session.refusal = new PostlaneError('STORE_FAILED', text);
    this.crashes++;
    if (user.state) kill(user.state, user.session.refusal);
  }

  crashAt(plan: CrashPlan | undefined): void {
    if (plan !== undefined) is.checkOptions('crashAt', plan, PLAN_RULES, ['commit']);
    this.plan = plan && { ...plan, commit: this.commits + plan.commit };
  }

  private write(batch: Batch): void {
    const plan = this.plan?.commit === this.commits + 1 ? this.plan : undefined;
    if (plan?.when !== 'before') {
      this.contents.apply(batch);
      this.commits++;
    }
    if (plan === undefined) return;
    this.plan = undefined;
    this.crash();
  }
}
markInstances(CrashableStore);

/** By the time this returns, no actor of the main thread takes another turn or gives an answer. */
function kill(state: SystemState, error: PostlaneError): void {
  const { env } = state.runtime;
  env.refuseOutsiders();
  env.shutdownGate.shut();
  env.draining = true;
  for (const ask of env.askTimeouts.pending()) {
    ask.giveUp('STORE_FAILED', 'was not answered, because the store and its system crashed', error);
  }
  // Ended first, so that the failure is not reported: a dead process reports nothing.
  state.persistence?.coordinator.end(error);
  state.persistence?.coordinator.fail(error);
  const gone = tearDown(state).then(() => ({ unfinished: [] }));
  gone.catch(() => {});
  state.ending ??= gone;
}

/** A store for tests, which takes the options of `fileStore`. Any system can use it. */
export function memoryStore(options?: StoreOptions): MemoryStore {
  is.checkOptions('memoryStore', options, STORE_RULES);
  return new CrashableStore({ ...options });
}
